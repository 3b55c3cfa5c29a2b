"""Turns a Python function into the text of an expression, by calling it once with symbols."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from .._checks import as_number, shown
from .._errors import InputError
from .parser import FUNCTIONS, MAX_LENGTH, NAME, OTHER_NAMES

_COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(6)
_WITH_TABLE = "or sample it and give functions={'f': cq.Table(x, y)} with 'f(q)'"


class Traced(str):
    """The text of a function. It has used its own default for each of `defaults`, which a model must not declare."""

    defaults: tuple[str, ...] = ()


class _Untraceable(Exception):
    """Not a TypeError, which NumPy and Python would take as a reason to try something else."""


def _symbol(value: Any) -> Symbol:
    if isinstance(value, Symbol):
        return value
    if np.ndim(value) or hasattr(value, "dims"):
        raise _Untraceable("makes a matrix; it has to give a number, as in hamiltonian=[(function, matrix)]")
    number = as_number(value, "a number in it")
    text = repr(number).strip("()").removesuffix(".0")
    return Symbol(text, _SUM if isinstance(number, complex) else _SIGN if text.startswith("-") else _ATOM)


def _infix(sign: str, rank: int) -> Callable[[Any, Any], Any]:
    def join(left: Any, right: Any) -> Any:
        if isinstance(left, np.ndarray | list | tuple) or isinstance(right, np.ndarray | list | tuple):
            return np.frompyfunc(join, 2, 1)(np.asarray(left, dtype=object), np.asarray(right, dtype=object))
        # Comparisons would chain, and powers group from the right.
        is_tied_left = rank not in (_COMPARISON, _POWER)
        return Symbol(f"{_symbol(left).within(rank + (not is_tied_left))}{sign}{_symbol(right).within(rank + 1)}", rank)

    return join


def _call(name: str) -> Callable[..., Symbol]:
    # The prefix keeps its meaning where a model declares a Table of the same name.
    return lambda *arguments: Symbol(f"np.{name}({', '.join(_symbol(item).text for item in arguments)})")


_add, _subtract, _multiply, _divide = (
    _infix(" + ", _SUM),
    _infix(" - ", _SUM),
    _infix("*", _PRODUCT),
    _infix("/", _PRODUCT),
)
_power, _equal, _differ = _infix("**", _POWER), _infix(" == ", _COMPARISON), _infix(" != ", _COMPARISON)


def _both(left: Any, right: Any) -> Any:
    return _call("where")(left, _call("where")(right, 1, 0), 0)


def _either(left: Any, right: Any) -> Any:
    return _call("where")(left, 1, _call("where")(right, 1, 0))


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, value in reversed(list(zip(conditions, choices, strict=True))):
        default = _call("where")(condition, value, default)
    return default


#: By NumPy's and SciPy's names.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _call(name) for name in FUNCTIONS if name != "diff" and name not in ("min", "max")},
    **{other: _call(name) for other, name in OTHER_NAMES.items()},
    "add": _add,
    "subtract": _subtract,
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "less": _infix(" < ", _COMPARISON),
    "less_equal": _infix(" <= ", _COMPARISON),
    "equal": _equal,
    "greater": _infix(" > ", _COMPARISON),
    "greater_equal": _infix(" >= ", _COMPARISON),
    "not_equal": _differ,
    **dict.fromkeys(("logical_and", "bitwise_and"), _both),
    **dict.fromkeys(("logical_or", "bitwise_or"), _either),
    **dict.fromkeys(("logical_not", "invert"), lambda x: _call("where")(x, 0, 1)),
    "float_power": _power,
    "fmin": _call("min"),
    "fmax": _call("max"),
    "select": _select,
    "negative": lambda x: Symbol(f"-{x.within(_POWER)}", _SIGN),
    "positive": lambda x: x,
    "floor_divide": lambda x, y: _call("floor")(_divide(x, y)),
    "square": lambda x: _power(x, 2),
    "reciprocal": lambda x: _divide(1, x),
    "exp2": lambda x: _power(2, x),
    "log2": lambda x: _divide(_call("log")(x), np.log(2)),
    "expit": lambda x: _add(1, _call("tanh")(x / 2)) / 2,
    "clip": lambda x, low, high: _call("min")(_call("max")(x, low), high),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (np.pi / 180)),
}


class Symbol:
    """Stands for a number, and writes down what is done to it."""

    def __init__(self, text: str, rank: int = _ATOM) -> None:
        if len(text) > MAX_LENGTH:
            raise _Untraceable(
                f"has more than {MAX_LENGTH} characters when it is written out; simplify it, {_WITH_TABLE}"
            )
        self.text, self.rank = text, rank

    def within(self, rank: int) -> str:
        return self.text if self.rank >= rank else f"({self.text})"

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc.__name__ not in _OPERATIONS or method != "__call__" or options:
            raise _Untraceable(
                f"calls {ufunc.__name__}, which expressions do not have; "
                f"write it with {', '.join(FUNCTIONS)}, {_WITH_TABLE}"
            )
        return _OPERATIONS[ufunc.__name__](*inputs)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        # One that is not known may be written in terms of those that are, as polyval is.
        return _OPERATIONS.get(function.__name__, function._implementation)(*arguments, **options)

    def __getattr__(self, name: str) -> Any:
        """NumPy calls x.sin() for each entry of an array of objects."""
        if name in ("real", "imag"):
            return _OPERATIONS[name](self)
        if name not in _OPERATIONS:
            raise AttributeError(f"a symbol has no {name!r}")
        return lambda *others: _OPERATIONS[name](self, *others)

    def __getitem__(self, key: object) -> Symbol:
        """As QuTiP's `args`, it holds every parameter."""
        if not isinstance(key, str) or not NAME.fullmatch(key):
            raise _Untraceable(
                f"takes the item {key!r} of {self.text}; give each variable as an argument, as in lambda q, p: ..."
            )
        return Symbol(key)

    def __bool__(self) -> NoReturn:
        raise _Untraceable(
            f"branches on {shown(self.text)}, which has no value yet; write np.where(condition, a, b) for 'if', "
            "& and | for 'and' and 'or', (a < x) & (x < b) for a chain, and np.minimum or np.maximum for min or max"
        )

    def __float__(self) -> NoReturn:
        raise _Untraceable(
            f"needs {shown(self.text)} as a plain number, as math.cos or float does; "
            f"write np.cos for math.cos, {_WITH_TABLE}"
        )

    __complex__ = __index__ = __int__ = __float__


def _give_operators() -> None:
    binary = {
        "add": "add",
        "sub": "subtract",
        "mul": "multiply",
        "truediv": "divide",
        "pow": "power",
        "mod": "remainder",
    }
    binary |= {"floordiv": "floor_divide", "and": "logical_and", "or": "logical_or"}
    plain = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal", "ne": "not_equal"}
    plain |= {"neg": "negative", "pos": "positive", "abs": "abs", "invert": "invert", "floor": "floor", "ceil": "ceil"}
    for method, name in (binary | plain).items():
        setattr(Symbol, f"__{method}__", _OPERATIONS[name])
    for method, name in binary.items():
        setattr(Symbol, f"__r{method}__", lambda self, other, operation=_OPERATIONS[name]: operation(other, self))


_give_operators()


def trace(function: Callable[..., Any], label: str) -> Traced:
    what = f"{label} is the Python function {getattr(function, '__name__', shown(function))}, which"
    try:
        parameters = [] if isinstance(function, np.ufunc) else list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    named = [item for item in parameters if item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD)]
    if not named and (parameters or not inspect.isfunction(function)):
        raise InputError(
            f"{what} does not name its arguments; call it from one that does, as in lambda q: np.cos(q), {_WITH_TABLE}"
        )
    given = [item for item in named if item.default is item.empty or item.name in ("t", "args")]
    try:
        value = function(
            *(Symbol(item.name) for item in given if item.kind is item.POSITIONAL_ONLY),
            **{item.name: Symbol(item.name) for item in given if item.kind is not item.POSITIONAL_ONLY},
        )
        value = value.item() if isinstance(value, np.ndarray) and not value.ndim else value
        if not isinstance(value, Symbol) and not np.ndim(value):
            value = _symbol(as_number(value, f"the value of {label}'s function"))
        traced = Traced(_symbol(value).text)
    except InputError:
        raise
    except Exception as error:
        # NumPy wraps what goes wrong while it fills an array.
        cause = next((item for item in (error, error.__cause__) if isinstance(item, _Untraceable)), None)
        words = str(
            cause
            or f"failed when it was called with symbols ({error!r}); write it with NumPy's functions, {_WITH_TABLE}"
        )
        raise InputError(f"{what} {words}") from (None if cause else error)
    traced.defaults = tuple(item.name for item in named if all(item is not other for other in given))
    return traced
