"""How much reached the top of a truncated space."""

from collections.abc import Iterable

from ..._checks import Reals
from ..._model.job import Job
from ..labelled import Labelled
from .output import Output, Reader


class TruncationOutput(Output):
    """Its sums are one number."""

    kind = "truncation"

    @staticmethod
    def names(job: Job) -> Iterable[str]:
        return [""] * bool(job.model.truncated)

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        return read("sums/truncation")

    def stored(self) -> dict[str, Labelled]:
        return {"truncation": Labelled(("single",), self.sums)}

    def summary(self) -> str:
        return f"population at the top of the truncated space: {self.sums[0]:.2g}"
