"""Draws the pictures of the tutorial and the gallery in the current folder."""

import importlib
import pkgutil
import re
import runpy
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

from cqtraj import _figures

ROOT = Path(__file__).resolve().parents[2]

for script in sorted((ROOT / "examples").glob("*.py")):
    if not script.stem.startswith("check_"):
        runpy.run_path(str(script))
        plt.close("all")

with tempfile.TemporaryDirectory() as folder:
    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / "docs" / "tutorial.md").read_text("utf-8"), re.M | re.S)
    Path(folder, "tutorial.py").write_text("\n".join(blocks), "utf-8")
    runpy.run_path(f"{folder}/tutorial.py")

for module in pkgutil.iter_modules(_figures.__path__):
    importlib.import_module(f"{_figures.__name__}.{module.name}").draw().savefig(f"{module.name}.png", dpi=110)
    plt.close("all")

# A palette makes them a third of the size.
for picture in Path().glob("*.png"):
    Image.open(picture).convert("RGB").quantize(256).save(picture, optimize=True)
