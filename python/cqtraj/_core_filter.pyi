# The part of `_core` that filters records.
from numpy.typing import ArrayLike

from ._core import Model, QuantumState, _Complexes

def replay(
    model: Model,
    start: QuantumState,
    times: ArrayLike,
    z: ArrayLike,
    event_times: ArrayLike,
    before: ArrayLike,
    shifts: ArrayLike,
    rtol: float,
    atol: ArrayLike,
    laws: object,
    keeps_states: bool,
    /,
) -> tuple[_Complexes, float, float, float, str]: ...
