"""One class for each kind of output."""

from .check import FailuresOutput
from .conditional import ConditionalOutput
from .correlation import CorrelationOutput
from .density import DensityOutput
from .gradient import GradientOutput
from .hybrid_state import HybridStateOutput
from .moments import MomentsOutput
from .output import Output
from .rho import RhoOutput
from .spectrum import OperatorSpectrumOutput, SpectrumOutput
from .stationary import CumulantsOutput, StationaryOutput
from .stationary_bins import StationaryDensityOutput, StationaryRhoOutput, StationaryStateOutput
from .truncation import TruncationOutput

#: In the order in which results show them.
KINDS: dict[str, type[Output]] = {
    kind.kind: kind
    for kind in (
        *(MomentsOutput, ConditionalOutput, DensityOutput, HybridStateOutput, CorrelationOutput, SpectrumOutput),
        *(OperatorSpectrumOutput, StationaryOutput, CumulantsOutput, StationaryDensityOutput),
        *(StationaryStateOutput, StationaryRhoOutput, RhoOutput, GradientOutput, TruncationOutput, FailuresOutput),
    )
}

#: The output to which each kind of array belongs, and how two such arrays merge.
OWNERS = {name: kind for kind in KINDS.values() for name in (kind.kind, *kind.further_kinds())}
RULES = {
    name: rule for kind in KINDS.values() for name, rule in ({kind.kind: kind.rule} | kind.further_kinds()).items()
}
