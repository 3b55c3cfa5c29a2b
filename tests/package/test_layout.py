"""Dependencies point one way, in the order in which the page on architecture lists the folders."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from support import TESTS

CORE, PACKAGE = TESTS.parent / "cpp" / "include" / "cqtraj", TESTS.parent / "python" / "cqtraj"


def listed(heading):
    """The names in the first column of a table."""
    page = (TESTS.parent / "docs" / "architecture.md").read_text("utf-8")
    rows = page.partition(f"| {heading} | Job |")[2].partition("\n\n")[0].splitlines()[2:]
    return [name for row in rows for name in re.findall(r"`([\w./]+?)/?`", row.split("|")[1])]


def includes():
    return {
        path.relative_to(CORE): [Path(name) for name in re.findall(r'#include "cqtraj/(.*)"', path.read_text("utf-8"))]
        for path in CORE.rglob("*.hpp")
    }


def imported_by(path):
    """When it runs: an import for annotations alone does not count."""
    source = re.sub(r"^if TYPE_CHECKING:\n(    .*\n|\n)*", "", (PACKAGE / path).read_text("utf-8"), flags=re.MULTILINE)
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                candidates = (base / f"{alias.name}.py", Path(f"{base}.py"), base / "__init__.py")
                yield from [found for found in candidates if (PACKAGE / found).exists()][:1]


def imports():
    paths = [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py")]
    return {path: list(imported_by(path)) for path in paths}


def part_of(path):
    """The folder of a file, or the file itself at the top. The engine's folders are listed one by one."""
    return "/".join(path.parts[: 2 if path.parts[0] == "engine" else 1]).removesuffix(".py")


@pytest.mark.parametrize(("graph", "heading"), [(includes, "Folder"), (imports, "Python")])
def test_a_folder_uses_only_those_that_are_listed_before_it(graph, heading):
    order, uses = listed(heading), graph()
    rank = {path: order.index(part_of(path)) for path in uses}
    assert set(rank.values()) == set(range(len(order)))
    assert [(path, used) for path in uses for used in uses[path] if rank[used] > rank[path]] == []


@pytest.mark.parametrize("graph", [includes, imports])
def test_no_files_use_each_other(graph):
    uses = graph()
    assert len(list(TopologicalSorter(uses).static_order())) == len(uses) < sum(map(len, uses.values()))


def test_vector_code_has_the_instruction_set_in_its_name():
    assert [path for path in includes() if re.search(r"\bint P\b", (CORE / path).read_text("utf-8"))] == []
