"""The commands other than run."""

import csv
import importlib
import io
import re
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from importlib import resources
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import as_count, choice
from .._errors import InputError, naming, printable
from .._results.atomic import as_path, check_writable, write_atomically
from .._results.file import holds_all_of, read_run
from .._results.load import load
from .._results.netcdf import escaped, stored_name
from .._results.outputs.truncation import refuse_overflow
from .._results.ranges import Origin, Range, key_of, union
from .._results.result import Result, Unmergeable, merge, own_origins, pool, with_origins
from .._results.solution import Solution
from .._results.stationary import Stationary
from .._results.sums import Sums
from .._results.trajectory import Trajectory
from .._run.progress import Progress
from .overwriting import check_may_replace, is_exported_table, is_unedited_picture, stamped_picture

_HDF5_SIGNATURE = b"\x89HDF"


def example(options: Namespace) -> None:
    folder = resources.files(__package__) / "examples"
    texts = {item.name.removesuffix(".toml"): item.read_text("utf-8") for item in sorted(folder.iterdir(), key=str)}
    if options.name is not None:
        print(texts[choice(options.name.replace("_", "-"), texts, "example", "name")], end="")
        return
    for name, text in texts.items():
        print(f"{name:26}{text.splitlines()[0].removeprefix('# ')}")


def load_run(name: str) -> Result:
    return Result(*read_run(as_path(name, "path")))


def _merged(names: list[str]) -> Result:
    """The sums are added file by file, to save memory. What grows with each file is joined once, to save time."""
    earliest = load_run(names[0])
    total = Result(earliest._job, Sums(), ())
    kept: list[Trajectory] = []
    origins: list[Origin] = []
    sources: list[tuple[Range, str]] = []
    for index, name in enumerate(names):
        part = load_run(name) if index else earliest
        try:
            total = pool([total, Result(part._job, replace(part._sums, kept=()), ())])
        except Unmergeable as error:
            raise InputError(f"{name} cannot be merged with the files before it: {error.reason}") from None
        earliest = min(earliest, part, key=lambda result: result.ranges)
        kept += part.trajectories
        origins += own_origins(part)
        sources += [(item, name) for item in part.ranges]
    sources.sort(key=lambda source: (key_of(source[0].seed), source[0].start))
    for (one, name), (other, other_name) in pairwise(sources):
        with naming(f"{other_name} cannot be merged with {name}"):
            union([one, other])
    sums = with_origins(replace(total._sums, kept=tuple(kept)), origins, earliest.method)
    return merge([Result(earliest._job, sums, [item for item, _ in sources])])


def merge_files(options: Namespace) -> None:
    total, output = _merged(options.files), as_path(options.output, "-o")
    is_own = partial(holds_all_of, total._stored)
    check_may_replace(output, options.force, is_own, "holds what the merged result does not")
    total.save(output)
    print(f"{total}\n{_describe_ranges(total)}\nSaved in {printable(str(output))}.")


def _describe_ranges(result: Result) -> str:
    return "\n".join(f"  trajectories {item.start} to {item.stop - 1} of seed {item.seed}" for item in result.ranges)


def info(options: Namespace) -> None:
    result = load(options.file)
    print(result if isinstance(result, Solution) else f"{result}\n{_describe_ranges(result)}")


def derived_output(name: str | Path, force: bool, is_own: Callable[[Path], bool], kind: str) -> Path:
    """A picture or a table never replaces a result, even by force."""
    path = as_path(name, "-o")
    if path.is_file():
        with path.open("rb") as file:
            if file.read(4) == _HDF5_SIGNATURE:
                raise InputError(f"-o {path} is a result file, which would be lost")
    check_may_replace(path, force, is_own, f"is not a {kind} that cqtraj wrote, or has been edited since")
    return path


def save_figure(figure: Any, path: Path) -> None:
    import matplotlib.pyplot as plt

    kind = choice(
        path.suffix[1:].lower() or "png", figure.canvas.get_supported_filetypes(), f"-o {path}", "kind of picture"
    )
    picture = stamped_picture(figure, kind)
    plt.close(figure)
    write_atomically(path, picture)


def write_table(path: Path, rows: Iterable[Iterable[object]]) -> None:
    csv.writer(text := io.StringIO()).writerows(rows)
    # Spreadsheets need the byte-order mark to read UTF-8.
    write_atomically(path, text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig"))


def use_no_screen() -> None:
    import matplotlib

    matplotlib.use("agg")


def plot(options: Namespace) -> None:
    result, output = load(options.file), derived_output(options.output, options.force, is_unedited_picture, "picture")
    if options.sampled and not isinstance(result, Solution):
        raise InputError(f"--sampled lays a run over a solution, but {options.file} is a run itself")
    use_no_screen()
    overlay = {"sampled": load_run(options.sampled)} if options.sampled else {}
    save_figure(result.plot(options.names or None, **overlay)[0].figure, output)


def _density_columns(result: Result | Solution | Stationary, wanted: str) -> dict[str, Any]:
    marginals = result.marginal if isinstance(result, Solution) else {}
    name = choice(wanted, [*result.density, *marginals], "--density", "density")
    if isinstance(result, Solution) and name not in result.density:
        edges, arrays = {name: result.grid[name]}, {"weight": marginals[name], "error": result.marginal_error[name]}
    else:
        errors = {"error": result.density_error} if isinstance(result, Solution) else {"stderr": result.density_stderr}
        edges = result.edges[name]
        arrays = {key: table[name] for key, table in {"weight": result.density, **errors}.items()}
    bins = list(np.indices(arrays["weight"].shape).reshape(arrays["weight"].ndim, -1))
    times = None if isinstance(result, Stationary) else result.times
    columns: dict[str, Any] = {} if times is None else {"time": times[bins.pop(0)]}
    for (variable, values), index in zip(edges.items(), bins, strict=False):
        columns |= {f"from_{variable}": values[index], f"to_{variable}": values[index + 1]}
    # A hybrid state has two more axes.
    columns |= dict(zip(("row", "column"), bins[len(edges) :], strict=False))
    return columns | {key: values.ravel() for key, values in arrays.items()}


def _stationary_columns(result: Result | Solution) -> dict[str, Any]:
    """One row, in which each cumulant has a column."""
    columns = {}
    for name, (axes, values) in result._variables().items():
        if axes == ():
            columns[name] = values[None]
        elif axes == ("order",):
            columns |= {f"{name}.{order}": value for order, value in enumerate(values[:, None], 1)}
    return columns


def _heading(name: str) -> str:
    """A spreadsheet must not take it for a formula, even if it starts a new cell at each semicolon."""
    return re.sub(r""";(?=[\s"]*[^\w\s"])""", "%3B", stored_name(escaped(name)))


def export(options: Namespace) -> None:
    result, output = load(options.file), derived_output(options.output, options.force, is_exported_table, "table")
    is_run = isinstance(result, Result)
    if isinstance(result, Result):
        refuse_overflow(result.model, result._sums.arrays)
    if options.stationary and (result.stationary is None if is_run else result.times is not None):
        raise InputError(f"--stationary: {options.file} has no stationary values")
    if options.density is not None:
        series = _density_columns((options.stationary and is_run and result.stationary) or result, options.density)
    elif options.spectrum is not None:
        if not is_run:
            raise InputError(f"--spectrum: {options.file} is a solution, which has no spectra")
        name = choice(options.spectrum, result.spectrum, "--spectrum", "spectrum")
        series = {
            "frequency": result.frequencies[name],
            "spectrum": result.spectrum[name],
            "stderr": result.spectrum_stderr[name],
        }
    elif options.stationary or result.times is None:
        series = _stationary_columns(result)
    else:
        series = {name: values for name, (axes, values) in result._variables().items() if axes == ("time",)}
    columns: dict[str, Any] = {}
    for name, values in zip(map(_heading, series), series.values(), strict=True):
        columns |= {f"re_{name}": values.real, f"im_{name}": values.imag} if np.iscomplexobj(values) else {name: values}
    write_table(output, [list(columns), *zip(*(values.tolist() for values in columns.values()), strict=True)])


def figures(options: Namespace) -> None:
    folder = as_path(options.folder, "FOLDER")
    arguments = {} if options.ntraj is None else {"ntraj": as_count(options.ntraj, "--ntraj", 2)}
    scripts = sorted(
        (item for item in resources.files("cqtraj._figures").iterdir() if item.name.startswith("fig")), key=str
    )
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder / "figure.png", 2**20)
    names = [script.name.removesuffix(".py") for script in scripts]
    pictures = [derived_output(folder / f"{name}.png", options.force, is_unedited_picture, "picture") for name in names]
    use_no_screen()
    progress = Progress(True, len(scripts), unit=" figures")
    for done, (script, name, picture) in enumerate(zip(scripts, names, pictures, strict=True), 1):
        save_figure(importlib.import_module(f"cqtraj._figures.{name}").draw(**arguments), picture)
        # A script that is there already may have been edited.
        if not (folder / script.name).exists():
            write_atomically(folder / script.name, script.read_bytes())
        progress.show(done)
    progress.close()
    print(f"Wrote {len(scripts)} figures to {printable(str(folder))}, each beside the script that draws it.")
