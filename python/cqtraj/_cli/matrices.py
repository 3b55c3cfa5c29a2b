"""The matrices of a run file: by name, or from NumPy and SciPy files."""

import inspect
import re
from collections.abc import Callable, Iterator
from operator import and_, matmul
from pathlib import Path
from typing import Any

import numpy as np

from .. import ops
from .._checks import choice, shown
from .._errors import InputError, naming
from .._model.matrix import Matrix, as_matrix
from .._model.parser import Scope, parse

#: Those of `ops` that take only numbers.
NAMES = tuple(name for name in ops.__all__ if name not in ("Op", "tensor", "on_site"))


def _factor(text: str, label: str) -> ops.Op:
    match = re.fullmatch(r"(\w+)\s*(?:\(([^()]{0,60})\))?", text.strip())
    if not match:
        raise InputError(
            f"{label}: {shown(text.strip())} is not a named matrix; join names with & or @, "
            'and write sums and coefficients as terms, such as [["q", "sigma_z"], [0.5, "sigma_x"]]'
        )
    name = choice(match[1], NAMES, label, "matrix")
    build = getattr(ops, name)
    written = match[2] or ""
    parts = re.findall(r"[0-9]+", written) if re.fullmatch(r"[0-9,\s]*", written) else written.split(",")
    numbers = [int(part) if part.isdecimal() else parse(part, Scope({}), label).constant for part in parts]
    if len(numbers) != (count := len(inspect.signature(build).parameters)):
        raise InputError(f"{label}: {name} takes {count} numbers, but has {len(numbers)}")
    with naming(f"{label}: {name}"):
        return ops.Op(build(*numbers))


def named_matrix(text: str, label: str) -> Matrix:
    """Names joined by @ (a product) and by & or ⊗ (a tensor product, which binds less tightly)."""

    def joined(operation: Callable[[ops.Op, ops.Op], ops.Op], factors: Iterator[ops.Op]) -> ops.Op:
        """One at a time, so that the limit on the size stops a long list before it fills the memory."""
        total = next(factors)
        for factor in factors:
            with naming(label):
                total = operation(total, factor)
        return total

    products = (joined(matmul, (_factor(name, label) for name in part.split("@"))) for part in re.split("[&⊗]", text))
    return as_matrix(joined(and_, products), label)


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
