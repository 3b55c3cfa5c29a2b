"""One class for each kind of output."""

from .bias import BiasOutput, FailedChecksOutput, FailedLongerChecksOutput, LongerBiasOutput, ReachOutput
from .conditional import ConditionalOutput
from .correlation import CorrelationOutput
from .density import DensityOutput
from .hybrid_state import HybridStateOutput
from .moments import MomentsOutput
from .output import Output
from .rho import RhoOutput
from .spectrum import OperatorSpectrumOutput, SpectrumOutput
from .stationary import CumulantsOutput, StationaryDensityOutput, StationaryOutput
from .truncation import TruncationOutput

#: In the order in which results show them.
KINDS: dict[str, type[Output]] = {
    kind.kind: kind
    for kind in (
        *(MomentsOutput, ConditionalOutput, DensityOutput, HybridStateOutput, CorrelationOutput, SpectrumOutput),
        *(OperatorSpectrumOutput, StationaryOutput, CumulantsOutput, StationaryDensityOutput),
        *(RhoOutput, TruncationOutput, BiasOutput, FailedChecksOutput, ReachOutput),
        *(LongerBiasOutput, FailedLongerChecksOutput),
    )
}
