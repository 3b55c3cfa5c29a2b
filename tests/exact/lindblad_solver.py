"""Models without z: the Lindblad equation, by the matrix exponential of its Liouvillian."""

from .exponential import propagate
from .superoperators import commutator, gain_and_loss


def solve(rho, hamiltonian_at, channels, times, parts, switches=()):
    """ρ as [time, row, column]. A channel is (operator, rate), and `hamiltonian_at(t)` changes only at `switches`."""
    terms = [gain_and_loss([operator], rate) for operator, rate in channels]
    dissipator = sum(gain - loss for gain, loss in terms)
    states = propagate(lambda t: commutator(hamiltonian_at(t)) + dissipator, rho.ravel(), times, parts, switches)
    return states.reshape(-1, *rho.shape)
