"""One class for each kind of output."""

from .bias import BiasOutput, FailedChecksOutput
from .conditional import ConditionalOutput
from .density import DensityOutput
from .moments import MomentsOutput
from .output import Output
from .rho import RhoOutput
from .truncation import TruncationOutput

#: In the order in which results show them.
KINDS: dict[str, type[Output]] = {
    kind.kind: kind
    for kind in (
        MomentsOutput,
        ConditionalOutput,
        DensityOutput,
        RhoOutput,
        TruncationOutput,
        BiasOutput,
        FailedChecksOutput,
    )
}
