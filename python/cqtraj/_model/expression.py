"""Expressions in their standard form: a number, or text."""

from typing import Any, TypeAlias

from .. import _core
from .._checks import as_number, as_text
from .._errors import InputError
from .parser import FUNCTIONS, MAX_LENGTH, MAX_NESTING, NAME, Scope, parse
from .tracing import Traced, bound, trace

Expression: TypeAlias = float | complex | str
#: A number, text, a Python function, or a SymPy expression.
ExpressionLike: TypeAlias = Any

_SYMPY_FUNCTIONS = {
    "Abs": "abs",
    "Min": "min",
    "Max": "max",
    "conjugate": "conj",
    "re": "real",
    "im": "imag",
    "ceiling": "ceil",
    "Mod": "mod",
}
_SYMPY_JOINS = {"Add": " + ", "Mul": "*", "And": "*", "Pow": "**"}


def is_sympy(value: object) -> bool:
    # The class of a sympy.Function("f") has None as its module.
    return any(str(kind.__module__).startswith("sympy.") for kind in type(value).__mro__)


def _sympy_text(node: Any, label: str, depth: int = 0) -> str:
    """Written out in full, because SymPy's printer spells its own E and I as a user's symbols are spelt."""
    kind = type(node).__name__
    if depth > MAX_NESTING:
        raise InputError(f"{label} nests more than {MAX_NESTING} levels deep")
    if node.is_Symbol:
        return as_name(node.name, label, allow_time=True)
    if kind in ("BooleanTrue", "BooleanFalse"):
        return "1" if node else "0"
    if node.is_Atom:
        number = as_number(node, label)
        return f"({number!r})" if isinstance(number, float) and number < 0 else repr(number)
    if kind == "Piecewise":
        text = None
        for value, condition in reversed(node.args):
            if text is None and type(condition).__name__ != "BooleanTrue":
                raise InputError(f"{label}: a Piecewise needs a last piece whose condition is True")
            branch = _sympy_text(value, label, depth + 1)
            text = branch if text is None else f"where({_sympy_text(condition, label, depth + 1)}, {branch}, {text})"
        return str(text)
    parts, length = [], 0
    for argument in node.args:
        parts.append(_sympy_text(argument, label, depth + 1))
        length += len(parts[-1])
        if length > MAX_LENGTH:
            raise InputError(f"{label} has more than {MAX_LENGTH} characters when it is written out")
    if kind in _SYMPY_JOINS or node.is_Relational:
        return f"({(_SYMPY_JOINS.get(kind) or node.rel_op).join(parts)})"
    if kind == "Or":
        return f"max({', '.join(parts)})"
    if kind == "Not":
        return f"(1 - {parts[0]})"
    if kind == "sinc":
        # SymPy's is sin(x)/x, and ours is NumPy's.
        return f"sinc({parts[0]}/np.pi)"
    if kind == "Heaviside":
        return f"where({parts[0]} == 0, {parts[1]}, {parts[0]} > 0)"
    if kind in _SYMPY_FUNCTIONS or kind in FUNCTIONS or type(type(node)).__name__ == "UndefinedFunction":
        return f"{_SYMPY_FUNCTIONS.get(kind, kind)}({', '.join(parts)})"
    raise InputError(
        f"{label}: SymPy's {kind} is not supported; rewrite it with {', '.join(FUNCTIONS)}, or give a Table"
    )


def as_expression(value: ExpressionLike, label: str) -> Expression:
    if isinstance(value, str):
        return value if isinstance(value, Traced) else str(value)
    if is_sympy(value) and not getattr(value, "is_Matrix", False) and hasattr(value, "is_Atom"):
        return _sympy_text(value, label)
    if callable(value) and not hasattr(value, "shape"):
        return trace(value, label)
    return as_number(value, label, "a number, a string, a function or a SymPy expression")


def as_name(value: object, label: str, allow_time: bool = False) -> str:
    """A name that expressions can use."""
    name = as_text(value, label)
    if not NAME.fullmatch(name):
        raise InputError(f"{label}: {name!r} cannot be a name; use letters, digits and '_', and start with a letter")
    if name == "t" and not allow_time:
        raise InputError(f"{label}: 't' is the time, and cannot be declared; choose another name")
    return name


def compile_expression(expression: Expression, scope: Scope, label: str) -> _core.Expr:
    if hidden := [name for name in getattr(expression, "defaults", ()) if name in scope.values]:
        raise InputError(
            f"{label} is a function that has used its own default for {hidden[0]!r}, which the model declares too; "
            "remove that default to use the model's, or rename the argument"
        )
    if isinstance(expression, Traced):
        if expression.is_open:
            params = tuple(name for name, value in scope.values.items() if value.is_fixed)
            expression = bound(expression, params, scope.values)
        tables = {name: table._of for name, table in getattr(expression, "tables", {}).items()}
        scope = Scope(scope.values, {**scope.tables, **tables}) if tables else scope
    return parse(expression, scope, label) if isinstance(expression, str) else _core.Expr(expression)
