"""Draws the table of speeds in docs/performance.md, for the README.

python bench/speeds.py PICTURE
"""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"


def rows() -> list[tuple[str, float, float]]:
    """The workload with its peer, and the ratios with AVX-512 and with AVX2."""
    table = PAGE.read_text("utf-8").partition("| Workload | What it is |")[2].partition("\n\n")[0]
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()[2:]]
    return [
        (f"{name}, against {peer.split()[0].rstrip(',')}", *(float(re.sub(r"[^\d.]", "", one)) for one in ratios))
        for name, _, _, peer, *ratios in cells
    ]


def main(picture: str) -> None:
    names, *ratios = zip(*rows(), strict=True)
    _, ax = plt.subplots(figsize=(7, 6), layout="constrained")
    places = np.arange(len(names))
    for values, label, offset in zip(ratios, ("AVX-512", "AVX2"), (0.2, -0.2), strict=True):
        ax.barh(places + offset, np.array(values) - 1, 0.4, left=1, label=label)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="speed of cqtraj over that of the fastest peer", ylim=(-0.7, len(names) - 0.3))
    ax.set_xticks([0.1, 0.3, 1, 3, 10, 30, 100, 300], labels=["0.1", "0.3", "1", "3", "10", "30", "100", "300"])
    ax.set_yticks(places, labels=names)
    ax.legend(loc="lower right")
    plt.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1])
