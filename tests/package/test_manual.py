"""The examples, and the code in the manual, run as they stand."""

import doctest
import re
import runpy
import subprocess
import sys
import tomllib
from inspect import getdoc, isclass, isfunction
from pathlib import Path

import numpy as np
import pytest

import cqtraj as cq
from cqtraj._cli.main import main
from support import TESTS

ROOT = TESTS.parent
EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("*.py") if not path.stem.startswith("check_"))
# Two pages of the site only include files of the root.
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md"]
PAGES += sorted(page for page in (ROOT / "docs").glob("*.md") if page.stem not in ("index", "changelog"))
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (cq, cq.models, cq.ops, cq.analytic, cq.plot)
    for name in module.__all__
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_python_of_a_page_runs_in_order(page):
    Path("page.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    ran = subprocess.run([sys.executable, "page.py"], capture_output=True, text=True, timeout=200, check=False)
    assert ran.returncode == 0, ran.stderr


@pytest.mark.parametrize("text", [text for page in PAGES for text in blocks(page, "toml")], ids=len)
def test_the_run_files_run(text):
    Path("run.toml").write_text(text, "utf-8")
    assert main(["run", "run.toml", "-o", "out.h5", "--ntraj", "100"]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(
        r"\]\((?!https?:|#)([^)#]+)", re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    )
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.name == "README.md" or page.relative_to(ROOT).as_posix() in PAGES[0].read_text("utf-8")


def test_every_public_name_is_in_the_index_of_the_reference():
    index = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [name for name in PUBLIC if f"`{name.rpartition('.')[2]}`" not in index] == []


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if isclass(item) or isfunction(item)])
def test_a_public_name_has_an_example_that_runs(name):
    test = doctest.DocTestParser().get_doctest(getdoc(PUBLIC[name]), {"cq": cq, "np": np}, name, None, None)
    report = []
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test, out=report.append)
    assert outcome.attempted
    assert not outcome.failed, "".join(report)


def test_the_version_is_that_of_the_project():
    assert cq.__version__ == tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs_and_passes_its_own_check(name):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert Path(f"{name}.png").exists()
    assert f"examples/{name}.py" in (ROOT / "docs" / "gallery.md").read_text("utf-8")


def test_the_demo_agrees_with_the_exact_moments(capsys, monkeypatch):
    main(["example", "stern-gerlach"])
    Path("run.toml").write_text(capsys.readouterr().out)
    main(["run", "run.toml", "-o", "out.h5", "--ntraj", "1e5"])
    monkeypatch.setattr(sys, "argv", ["", "out.h5", "out.png"])
    runpy.run_path(str(ROOT / "examples" / "check_stern_gerlach.py"))
    assert "5.00000e-04" in capsys.readouterr().out
