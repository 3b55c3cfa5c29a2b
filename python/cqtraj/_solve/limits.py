"""How the solver declines what is out of its reach."""

from .._errors import InputError, MemoryLimitError
from .._model.job import memory_limit


def out_of_reach(cause: str) -> InputError:
    return InputError(f"{cause}. The master equation cannot be solved on a grid then; use simulate")


def no_steady_state(cause: str) -> InputError:
    return InputError(f"the model has no steady state, because {cause}; follow it in time with solve or simulate")


def require_memory(size: float, what: str) -> None:
    if size > (limit := memory_limit()):
        raise MemoryLimitError(
            f"{what} needs about {size / 2**30:.3g} GiB of memory, but the limit is {limit / 2**30:.3g} GiB "
            "(set by CQTRAJ_MEMORY_LIMIT_GIB); use simulate, which needs no grid and no density matrix"
        )
