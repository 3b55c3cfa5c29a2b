"""What the check finds beside the biases of the outputs."""

from ... import _core
from .output import Output


class FailuresOutput(Output):
    """Its two sums are the share of the trajectories whose finer run failed, and the share that had a finer run."""

    kind, is_optional, takes_points = "finer failures", True, True
    companions = {"longer failures": _core.SUM, "reach": _core.SUM}  # noqa: RUF012

    @property
    def have_most_longer_runs_failed(self) -> bool:
        longer = self.array("longer failures")
        return longer is not None and bool(longer[0] > longer[1] / 2)
