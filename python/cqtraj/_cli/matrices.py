"""The matrices of a run file: by name, or from NumPy and SciPy files."""

import re
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from .. import _core
from .._checks import as_count, choice, shown
from .._errors import InputError
from .._model.matrix import Matrix, as_matrix, band_matrix

MAX_ENTRIES = 10**8


#: Each name's number of arguments, and its builder. The first argument is always the dimension.
_NAMED: dict[str, tuple[int, Callable[..., Any]]] = {
    "sigma_x": (0, lambda: [[0, 1], [1, 0]]),
    "sigma_y": (0, lambda: [[0, -1j], [1j, 0]]),
    "sigma_z": (0, lambda: [[1, 0], [0, -1]]),
    "sigma_plus": (0, lambda: [[0, 1], [0, 0]]),
    "sigma_minus": (0, lambda: [[0, 0], [1, 0]]),
    "identity": (1, lambda n: band_matrix(np.ones(n), 0)),
    "destroy": (1, lambda n: band_matrix(np.sqrt(np.arange(1, n)), 1)),
    "create": (1, lambda n: band_matrix(np.sqrt(np.arange(1, n)), -1)),
    "number": (1, lambda n: band_matrix(np.arange(n), 0)),
    "basis": (2, lambda n, i: Matrix((n, 1), [i], [0], [1])),
    "projector": (2, lambda n, i: Matrix((n, n), [i], [i], [1])),
    "transition": (3, lambda n, i, j: Matrix((n, n), [i], [j], [1])),
}
NAMES = tuple(_NAMED)


def _factor(text: str, label: str) -> Matrix:
    match = re.fullmatch(r"(\w+)\s*(?:\(([0-9,\s]{0,60})\))?", text.strip())
    if not match:
        raise InputError(
            f"{label}: {shown(text.strip())} is not a named matrix; join names with & or @, "
            'and write sums and coefficients as terms, such as [["q", "sigma_z"], [0.5, "sigma_x"]]'
        )
    name = choice(match[1], NAMES, label, "matrix")
    count, build = _NAMED[name]
    numbers = [int(number) for number in re.findall(r"\d+", match[2] or "")]
    if len(numbers) != count:
        raise InputError(f"{label}: {name} takes {count} whole numbers, but has {len(numbers)}")
    for index, number in enumerate(numbers):
        as_count(
            number,
            f"{label}: argument {index + 1} of {name}",
            *((0, numbers[0] - 1) if index else (1, _core.MAX_DIMENSION)),
        )
    return as_matrix(build(*numbers), label)


def _join(left: Matrix, right: Matrix, tensor: bool, label: str) -> Matrix:
    from scipy import sparse

    if tensor and (
        left.shape[0] * right.shape[0] > _core.MAX_DIMENSION or len(left.values) * len(right.values) > MAX_ENTRIES
    ):
        raise InputError(
            f"{label} has dimension {left.shape[0] * right.shape[0]} or more; the limit is {_core.MAX_DIMENSION}, "
            f"with {MAX_ENTRIES} entries"
        )
    if not tensor and left.shape[1] != right.shape[0]:
        raise InputError(f"{label} multiplies matrices of shapes {left.shape} and {right.shape}")
    a, b = (sparse.csr_array((matrix.values, (matrix.rows, matrix.columns)), matrix.shape) for matrix in (left, right))
    joined = as_matrix(sparse.kron(a, b, format="coo") if tensor else a @ b, label)
    joined._set(_factors=(*(left._factors or left.shape[:1]), right.shape[0]) if tensor else ())
    return joined


def named_matrix(text: str, label: str) -> Matrix:
    """Names joined by @ (a product) and by & or ⊗ (a tensor product, which binds less tightly)."""
    factors = (
        reduce(lambda a, b: _join(a, b, False, label), (_factor(name, label) for name in part.split("@")))
        for part in re.split("[&⊗]", text)
    )
    return reduce(lambda a, b: _join(a, b, True, label), factors)


def stored_array(path: Path, key: object, label: str) -> Any:
    """From a .npy file, a .npz file of named arrays, or a sparse matrix that SciPy saved. Nothing is unpickled."""
    try:
        with path.open("rb") as file:
            stored = np.load(file, allow_pickle=False)
            if isinstance(stored, np.ndarray):
                if key is not None:
                    raise InputError(f"{label}: {path} holds one array, so it takes no key")
                return stored
            if key is None and {"format", "shape", "data"} <= set(stored.files):
                from scipy import sparse

                matrix = sparse.load_npz(path)
                if hasattr(matrix, "check_format"):
                    matrix.check_format()
                return matrix
            if key is None and len(stored.files) != 1:
                raise InputError(f"{label}: {path} holds {', '.join(stored.files) or 'nothing'}; name one with key")
            return stored[stored.files[0] if key is None else choice(key, stored.files, label, "key")]
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{label}: cannot read {path}: {error.strerror or error}") from None
    except Exception as error:
        cause = f"it holds Python objects, is damaged, or is not a NumPy file ({type(error).__name__})"
        raise InputError(f"{label}: cannot read {path} as .npy or .npz: {cause}") from None
