"""The `cqtraj` command: its arguments, and how it reports failure."""

import argparse
import io
import os
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from decimal import Decimal, InvalidOperation
from typing import NoReturn

from .. import build_info
from .._errors import InputError, SimulationError, printable
from . import commands
from .fit import fit
from .run import run
from .solve import solve


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)} (see {self.prog} --help)\n")


def _count(text: str) -> int:
    """Through Decimal, so that 1e6 is accepted and a long seed stays exact."""
    try:
        number = Decimal(text)
        if number.is_finite() and number.adjusted() < 400 and number == int(number):
            return int(number)
    except InvalidOperation:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def _parser() -> argparse.ArgumentParser:
    info = build_info()
    threads = "OpenMP" if info["openmp"] else "plain threads"
    parser = _Parser(
        prog="cqtraj", description="Hybrid classical-quantum dynamics by stochastic trajectories.", allow_abbrev=False
    )
    parser.add_argument(
        "--version", action="version", version=f"cqtraj {info['version']} ({info['instruction_set']}, {threads})"
    )
    parser.set_defaults(silent=False, stopped_by=signal.SIGINT)
    choices = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        name: str, action: Callable[[argparse.Namespace], None], summary: str, output: str | None = None
    ) -> argparse.ArgumentParser:
        added = choices.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(action=action)
        if output:
            added.add_argument("-o", "--output", required=True, metavar=output)
        return added

    command("example", commands.example, "print a commented run file, or list them").add_argument("name", nargs="?")

    running = command("run", run, "run a TOML file; the output is also the checkpoint", "OUT.h5")
    running.add_argument("--ntraj", type=_count, metavar="N", help="the number of trajectories, such as 1e6")
    running.add_argument("--seed", type=_count, metavar="S")
    running.add_argument("--threads", type=_count, metavar="T", help="the number of threads in each process")
    running.add_argument("--timeout", type=float, metavar="SECONDS", help="save and stop after about this time")
    running.add_argument("--shard", metavar="I/N", help="run part I of N, counted from 0")
    cluster = running.add_mutually_exclusive_group()
    cluster.add_argument("--mpi", action="store_true", help="share the run among the ranks of mpiexec")
    cluster.add_argument("--dask", metavar="ADDRESS", help="run on the workers of a Dask scheduler")
    running.add_argument("--force", action="store_true", help="start again, and overwrite the output whatever it holds")

    solving = command("solve", solve, "solve a TOML file's master equation on a grid", "OUT.h5")
    settling = command("steady-state", solve, "find a TOML file's steady state, and its counting statistics", "OUT.h5")
    fitting = command("fit", fit, "fit a TOML file's parameters to measured records", "TABLE.csv")
    for added in (running, solving, settling, fitting):
        added.add_argument("file", metavar="FILE.toml")
        added.add_argument(
            "--set", action="append", default=[], metavar="NAME=VALUE", help="change a parameter of the model"
        )
    for added in (solving, settling):
        added.set_defaults(is_steady=added is settling)
        added.add_argument(
            "--rtol", type=float, metavar="R", help="the error to aim for, relative to each standard deviation"
        )
        added.add_argument(
            "--timeout", type=float, default=60, metavar="SECONDS", help="stop refining the grid after about this time"
        )

    fitting.add_argument("records", nargs="+", metavar="RECORDS", help="CSV, NumPy or result files")
    fitting.add_argument(
        "--params",
        nargs="+",
        required=True,
        metavar="NAME[=LOW:HIGH]",
        help="the parameters to fit, with optional bounds",
    )
    fitting.add_argument(
        "--atol", action="append", default=[], metavar="NAME=ERROR", help="the rounding error of a recorded variable"
    )
    fitting.add_argument("--plot", metavar="PICTURE", help="draw the fitted model over the records")
    fitting.add_argument("--threads", type=_count, metavar="T")

    merging = command("merge", commands.merge_files, "pool result files that share no trajectory", "OUT.h5")
    merging.add_argument("files", nargs="+", metavar="IN.h5")

    command("info", commands.info, "summarise a result file").add_argument("file", metavar="OUT.h5")

    plotting = command("plot", commands.plot, "draw the means and densities of a result file", "PICTURE")
    plotting.add_argument("file", metavar="OUT.h5")
    plotting.add_argument("--names", nargs="+", metavar="NAME", help="draw only these")
    plotting.add_argument("--sampled", metavar="RUN.h5", help="draw this run on top of a solution")

    exporting = command("export", commands.export, "write the statistics over time as CSV", "TABLE.csv")
    exporting.add_argument("file", metavar="OUT.h5")
    exporting.add_argument("--stationary", action="store_true", help="write a run's stationary averages instead")
    other = exporting.add_mutually_exclusive_group()
    other.add_argument("--density", metavar="NAME", help="write this density instead, a row for each time and bin")
    other.add_argument("--spectrum", metavar="NAME", help="write this spectrum instead, a row for each frequency")

    drawing = command("figures", commands.figures, "draw the figures of arXiv:2011.06009, and three more")
    drawing.add_argument("folder", metavar="FOLDER")
    drawing.add_argument(
        "--ntraj", type=_count, metavar="N", help="the trajectories of each run, in place of the figure's default"
    )
    for added in (solving, settling, fitting, merging, plotting, exporting, drawing):
        added.add_argument("--force", action="store_true", help="overwrite the output whatever it holds")
    return parser


def _describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory"
    is_worded = isinstance(error, InputError | SimulationError | OSError) and str(error)
    return str(error) if is_worded else f"{type(error).__name__}: {error}".removesuffix(": ")


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 after a failure, or 128 plus the number of the signal that stopped it."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")

    def say(kind: str, message: object) -> None:
        if not options.silent:
            print(f"cqtraj: {kind}: {printable(' '.join(str(message).split()))}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        try:
            options.action(options)
            sys.stdout.flush()
        except KeyboardInterrupt as error:
            say("interrupted", str(error) or "stopped")
            return 128 + int(options.stopped_by)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except Exception as error:
            if sys.flags.dev_mode:
                raise
            say("error", _describe(error))
            return 1
    return 0
