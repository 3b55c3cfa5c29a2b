"""What the check finds beside the biases of the outputs."""

from collections.abc import Iterable

from ... import _core
from ..._checks import Reals
from ..._model.job import Job
from ..labelled import Labelled
from .output import Output, Reader


class FailuresOutput(Output):
    """Its sums are the share of all trajectories whose finer run ended in an error, and of those that had one."""

    kind, is_optional, takes_points = "finer failures", True, True
    companions = {"longer failures": _core.SUM, "reach": _core.SUM}  # noqa: RUF012

    @staticmethod
    def names(job: Job) -> Iterable[str]:
        return [""]

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        return read("sums/failed_checks")

    def stored(self) -> dict[str, Labelled]:
        return {"failed_checks": Labelled(("pair",), self.sums)}

    @property
    def have_most_longer_runs_failed(self) -> bool:
        longer = self.array("longer failures")
        return longer is not None and bool(longer[0] > longer[1] / 2)
