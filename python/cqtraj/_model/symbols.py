"""Stand-ins for numbers, which write down what Python and NumPy do to them."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from .._checks import as_number, shown
from .._errors import InputError
from .parser import DELAY, FUNCTIONS, MAX_LENGTH, NAME, OTHER_NAMES

_COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(6)
WITH_TABLE = "or sample it and give functions={'f': cq.Table(x, y)} with 'f(q)'"


@dataclass
class Notes:
    """What a function did with its symbols that its formula does not show."""

    #: The Tables that it called, by their names in the formula.
    tables: dict[str, Any] = field(default_factory=dict)
    #: The keys that it took from each argument that it used as a dict.
    items: dict[str, list[str]] = field(default_factory=dict)
    #: It may have caught these.
    failures: list[str] = field(default_factory=list)


_NOTES: ContextVar[Notes] = ContextVar("notes")


def _notes() -> Notes:
    return _NOTES.get(Notes())


class _Untraceable(Exception):
    """Not a TypeError, which NumPy and Python would take as a reason to try something else."""

    def __init__(self, words: str) -> None:
        super().__init__(words)
        _notes().failures.append(words)


def _symbol(value: Any) -> Symbol:
    if isinstance(value, Symbol):
        return value
    if np.ndim(value) or hasattr(value, "dims"):
        raise _Untraceable("returns a matrix; it has to return a number, as in hamiltonian=[(function, matrix)]")
    number = as_number(value, "a number in it")
    # Adding 0j makes a root complex.
    number = complex(number) if np.iscomplexobj(value) else number
    text = repr(number).strip("()").removesuffix(".0")
    return Symbol(text, _SUM if isinstance(number, complex) else _SIGN if text.startswith("-") else _ATOM)


def _each(operation: Callable[..., Any]) -> Callable[..., Any]:
    """The operation on numbers and symbols, made to broadcast over arrays of them."""

    def apply(*arguments: Any) -> Any:
        if not any(isinstance(item, np.ndarray | list | tuple) for item in arguments):
            return operation(*arguments)
        arrays = (np.asarray(item, dtype=object) for item in arguments)
        return _as_symbols(np.frompyfunc(operation, len(arguments), 1)(*arrays))

    return apply


def _as_symbols(value: Any) -> Any:
    return value.view(Symbols) if isinstance(value, np.ndarray) and value.dtype == object else value


def _infix(sign: str, rank: int) -> Callable[[Any, Any], Any]:
    def join(left: Any, right: Any) -> Any:
        # Comparisons would chain, and powers group from the right.
        is_tied_left = rank not in (_COMPARISON, _POWER)
        return Symbol(f"{_symbol(left).within(rank + (not is_tied_left))}{sign}{_symbol(right).within(rank + 1)}", rank)

    return _each(join)


def _call(name: str) -> Callable[..., Any]:
    # The prefix keeps its meaning where a model declares a Table of the same name.
    return _each(lambda *arguments: Symbol(f"np.{name}({', '.join(_symbol(item).text for item in arguments)})"))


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


def _clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for name, open_end, bounds in (("max", -np.inf, (a_min, min)), ("min", np.inf, (a_max, max))):
        for bound in bounds:
            is_open = bound is None or (isinstance(bound, float) and bound == open_end)
            x = x if is_open else _call(name)(x, bound)
    return x


def _expit(x: Any) -> Any:
    # Further out, exp(-x) or its derivative could overflow, and the 1 has long ceased to matter.
    return _call("where")(x < -300, _call("exp")(x), 1 / (1 + _call("exp")(-x)))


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
    "negative": _each(lambda x: Symbol(f"-{_symbol(x).within(_POWER)}", _SIGN)),
    "positive": lambda x: x,
    "floor_divide": lambda x, y: _call("floor")(_divide(x, y)),
    "square": lambda x: _power(x, 2),
    "reciprocal": lambda x: _divide(1, x),
    "exp2": lambda x: _power(2, x),
    "log2": lambda x: _divide(_call("log")(x), np.log(2)),
    "expit": _expit,
    "clip": _clip,
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (np.pi / 180)),
}


class Symbol:
    """Stands for a number, and writes down what is done to it."""

    def __init__(self, text: str, rank: int = _ATOM) -> None:
        if len(text) > MAX_LENGTH:
            raise _Untraceable(
                f"has more than {MAX_LENGTH} characters when it is written out; simplify it, {WITH_TABLE}"
            )
        self.text, self.rank = text, rank

    def within(self, rank: int) -> str:
        return self.text if self.rank >= rank else f"({self.text})"

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc.__name__ not in _OPERATIONS or method != "__call__" or options:
            raise _Untraceable(
                f"calls {ufunc.__name__}, which expressions do not have; "
                f"write it with {', '.join(FUNCTIONS)}, {WITH_TABLE}"
            )
        return _OPERATIONS[ufunc.__name__](*inputs)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        name = function.__name__
        if name in ("sqrt", "log", "log2", "log10", "power"):
            # NumPy's own are ufuncs, so this is one of np.emath, which leave the real line where they have to.
            arguments = arguments[0] + 0j, *arguments[1:]
        # One that is not known may be written in terms of those that are, as polyval is.
        return _as_symbols(_OPERATIONS.get(name, function._implementation)(*arguments, **options))

    def __getattr__(self, name: str) -> Any:
        """NumPy calls x.sin() for each entry of an array of objects."""
        if name in ("real", "imag"):
            return _OPERATIONS[name](self)
        if name not in _OPERATIONS:
            raise AttributeError(f"a symbol has no {name!r}")
        return lambda *others, **options: _OPERATIONS[name](self, *others, **options)

    def __getitem__(self, key: object) -> Symbol:
        """As QuTiP's `args`, it holds every parameter."""
        if not isinstance(key, str) or not NAME.fullmatch(key):
            raise _Untraceable(
                f"takes the item {key!r} of {self.text}; give each variable as an argument, as in lambda q, p: ..."
            )
        _notes().items.setdefault(self.text, []).append(key)
        return Symbol(key)

    def __hash__(self) -> NoReturn:
        """No key equals a symbol, so the formula would lack the very values that the dict or the set singles out."""
        raise _Untraceable(
            f"looks {shown(self.text)} up in a dict, a set or a cache, but it has no value yet; "
            "write np.where(n == key, value, other) or np.select, or use a Table with kind='step'"
        )

    def __call__(self, *_: object) -> NoReturn:
        raise _Untraceable(f"calls {shown(self.text)}, which is a number; {DELAY}")

    def __bool__(self) -> NoReturn:
        raise _Untraceable(
            f"branches on {shown(self.text)}, which has no value yet; write np.where(condition, a, b) for 'if', "
            "& and | for 'and' and 'or', (a < x) & (x < b) for a chain, and np.minimum or np.maximum for min or max"
        )

    def __float__(self) -> NoReturn:
        raise _Untraceable(
            f"needs {shown(self.text)} as a plain number, as math.cos or float does; "
            f"write np.cos for math.cos, {WITH_TABLE}"
        )

    __complex__ = __index__ = __int__ = __float__


class Symbols(np.ndarray):
    """An array of them. NumPy takes a plain array of objects to be real, and cannot compare its entries."""

    real = property(_OPERATIONS["real"])
    imag = property(_OPERATIONS["imag"])
    __array_function__: Any = Symbol.__array_function__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc.__name__ in _OPERATIONS and method == "__call__" and not options:
            return _OPERATIONS[ufunc.__name__](*inputs)
        if "out" in options:
            options["out"] = tuple(map(np.asarray, options["out"]))
        return _as_symbols(getattr(ufunc, method)(*map(np.asarray, inputs), **options))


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


def through_table(name: str, table: object, x: Any) -> Any:
    _notes().tables[name] = table
    return _each(lambda item: Symbol(f"{name}({_symbol(item).text})"))(x)


def formula_of(call: Callable[[], Any], what: str, notes: Notes) -> str:
    """`call` calls a function with symbols, and `what` starts a message about it."""
    previous = _NOTES.set(notes)
    try:
        value = call()
        value = value.item() if isinstance(value, np.ndarray) and not value.ndim else value
        if not isinstance(value, Symbol) and not np.ndim(value):
            value = as_number(value, f"{what} has a value that")
        return _symbol(value).text
    except InputError:
        raise
    except Exception as error:
        # NumPy wraps what goes wrong while it fills an array.
        cause = next((item for item in (error, error.__cause__) if isinstance(item, _Untraceable)), None)
        words = str(
            cause
            or f"failed when it was called with symbols ({error!r}); write it with NumPy's functions, {WITH_TABLE}"
        )
        raise InputError(f"{what} {words}") from (None if cause else error)
    finally:
        _NOTES.reset(previous)
