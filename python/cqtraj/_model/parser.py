"""Reads the text of an expression into the core's graph. Nothing is ever executed.

Python's own parser is not used: it refuses names such as `lambda`, folds Unicode names together,
and limits the length of a sum differently in each version.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import NamedTuple, NoReturn, TypeAlias

from .. import _core
from .._checks import choice, resolve, shown, suggestion
from .._errors import InputError

MAX_LENGTH = 100_000
MAX_NESTING = 100

NAME = re.compile(r"[^\W\d][\w\u0300-\u036f]*")
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+\-−]?[0-9]+)?[jJ]?)
            |(?:np|numpy|math|cmath|sp|sympy|scipy\.special|special)\.(?P<library>{NAME.pattern})
            |(?P<name>{NAME.pattern})
            |(?P<symbol>\*\*|[<>=!]=|\S))""",
    re.VERBOSE,
)

#: Each function's number of arguments.
FUNCTIONS = {name: arity for name, arity in _core.ARITIES.items() if name.isidentifier()} | {"diff": 2}
#: What NumPy and others call them.
OTHER_NAMES = {
    **{f"arc{name[1:]}": name for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")},
    "minimum": "min",
    "maximum": "max",
    "absolute": "abs",
    "fabs": "abs",
    "conjugate": "conj",
    "angle": "arg",
    "remainder": "mod",
    "phase": "arg",
}
_CONSTANTS = {"pi": math.pi, "π": math.pi}
_LIBRARY_CONSTANTS = {"pi": math.pi, "e": math.e}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_SPELLINGS = {"^": "**", "−": "-"}
_LOGIC = "multiply comparisons for 'and', as in (t > 1)*(t < 2), and use max() for 'or'"
_HINTS = {
    **dict.fromkeys(("and", "or", "not", "&", "|"), _LOGIC),
    **dict.fromkeys(("if", "else", "?"), "write where(condition, a, b)"),
    **dict.fromkeys(("i", "j", "I"), "the imaginary unit is 1j"),
    **dict.fromkeys(("e", "E"), "write exp(x) for a power of e"),
    "=": "compare with ==",
    "lambda": "write the formula alone, as in 'cos(q)'",
}
DELAY = (
    "a variable stands for its present value, and delays are not supported. To approximate x(t - tau), add n variables "
    "with the drifts y1: 'n*(x - y1)/tau', y2: 'n*(y1 - y2)/tau' and so on, and use the last. "
    "Its delay has the mean tau and the spread tau/sqrt(n)"
)

_REWRITES = {
    "sec": "1/cos(x)",
    "csc": "1/sin(x)",
    "cot": "cos(x)/sin(x)",
    "sech": "1/cosh(x)",
    "csch": "1/sinh(x)",
    "coth": "1/tanh(x)",
    "ln": "log(x)",
    "log2": "log(x)/log(2)",
    "exp2": "2**x",
    "pow": "x**y",
    "power": "x**y",
    "square": "x**2",
    "round": "floor(x + 0.5)",
    "sgn": "sign(x)",
    "clip": "min(max(x, low), high)",
}


_Blur: TypeAlias = Callable[[_core.Expr], _core.Expr] | None


class Scope(NamedTuple):
    """What the names in an expression mean."""

    values: Mapping[str, _core.Expr]
    tables: Mapping[str, Callable[[_core.Expr], _core.Expr]] = {}
    #: The index of each classical variable.
    places: Mapping[str, int] = {}


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def _superscripts(name: str) -> str:
    """Unicode folds k² into k2, as it folds ϕ into φ. But those two never mean the same."""
    return "".join(letter for letter in name if unicodedata.decomposition(letter).startswith("<super>"))


def _add_up(terms: list[_core.Expr]) -> _core.Expr:
    """In pairs, so that a long sum stays shallow."""
    if len(terms) <= 8:
        return reduce(lambda total, term: _core.apply("+", [total, term]), terms)
    half = len(terms) // 2
    return _core.apply("+", [_add_up(terms[:half]), _add_up(terms[half:])])


def _function_hint(name: str, known: list[str]) -> str:
    """A similar name is often another function, as sech is to sinh. So only a slip of case or order is corrected."""
    if name.lower() in _REWRITES:
        return f"; write {_REWRITES[name.lower()]}"
    for other in (*known, *OTHER_NAMES):
        swaps = {other[:i] + other[i + 1] + other[i] + other[i + 2 :] for i in range(len(other) - 1)}
        if name.lower() == other.lower() or name in swaps:
            return f"; did you mean {other!r}?"
    return f"; the functions are {', '.join(known)}"


class _Parser:
    """Recursive descent, with Python's precedence."""

    def __init__(self, text: str, scope: Scope, blur: _Blur = None) -> None:
        self.text, self.scope, self.blur = text, scope, blur
        #: How many complex numbers have come so far. As in Python, what is made of one is complex, even of 0j.
        self.complexes = 0
        found = [(match.lastgroup or "", match) for match in _TOKEN.finditer(text.rstrip())]
        self.tokens = [
            _Token(kind, _SPELLINGS.get(match[kind], match[kind]), match.start(kind)) for kind, match in found
        ]
        self.tokens.append(_Token("end", "", len(text)))
        self.position = self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def accept(self, *symbols: str) -> str | None:
        if self.next.kind != "symbol" or self.next.text not in symbols:
            return None
        self.position += 1
        return self.tokens[self.position - 1].text

    def refuse_next(self, expected: str) -> NoReturn:
        token = self.next
        if token.kind == "end":
            raise InputError(f"it ends where {expected} should come")
        declared = token.text in self.scope.values
        hint = f"expected {expected}" if declared else _HINTS.get(token.text, f"expected {expected}")
        if self.position and (declared or token.text not in _HINTS) and (token.kind != "symbol" or token.text == "("):
            hint = "a product needs '*', and a divisor its brackets, as in p**2/(2*m)"
        raise InputError(f"unexpected {token.text!r} at character {token.start + 1}; {hint}")

    def whole(self) -> _core.Expr:
        value = self.comparison()
        if self.next.kind != "end":
            self.refuse_next("an operator")
        return value

    def comparison(self) -> _core.Expr:
        left, outcomes = self.sum(), []
        while symbol := self.accept(*_COMPARISONS):
            right = self.sum()
            outcomes.append(_apply(symbol, left, right))
            left = right
        return reduce(lambda a, b: _apply("*", a, b), outcomes) if outcomes else left

    def sum(self) -> _core.Expr:
        terms = [self.product()]
        while symbol := self.accept("+", "-"):
            terms.append(self.product() if symbol == "+" else -self.product())
        return _add_up(terms)

    def product(self) -> _core.Expr:
        start, value = self.next.start, self.factor()
        while symbol := self.accept("*", "/", "%"):
            value = _apply("mod" if symbol == "%" else symbol, value, self.factor())
        if value.constant is not None and math.isnan(abs(value.constant)):
            return self.limit_in_parameters(self.text[start : self.next.start], value)
        return value

    def limit_in_parameters(self, text: str, otherwise: _core.Expr) -> _core.Expr:
        """A product that is 0/0 at these values of the parameters, such as sin(k*t)/k at k = 0."""
        real = {
            name: number.real
            for name, value in self.scope.values.items()
            if name in text and (number := value.constant) is not None and not number.imag
        }
        if not real:
            return otherwise
        leaves = {name: _core.Expr.parameter(index) for index, name in enumerate(real)}
        scope = Scope({**self.scope.values, **leaves}, self.scope.tables)
        try:
            return _Parser(text, scope).whole().with_parameters(list(real.values()))
        except InputError:
            return otherwise

    def factor(self) -> _core.Expr:
        if self.depth > MAX_NESTING:
            raise InputError(f"it nests more than {MAX_NESTING} levels deep")
        self.depth += 1
        start = self.next.start
        if symbol := self.accept("+", "-"):
            value = self.factor() if symbol == "+" else -self.factor()
        else:
            before, is_number = self.complexes, self.next.kind == "number"
            value = self.atom()
            self.complexes += bool((value.constant or 0j).imag)
            value = self.blur(value) if self.blur and not is_number else value
            if self.accept("**"):
                value = _apply("principal **" if self.complexes > before else "**", value, self.factor())
        self.depth -= 1
        if value.constant is not None and math.isinf(value.constant.real) and self.next.start > start:
            written = self.text[start : self.next.start].strip()
            if not any(token.kind == "name" for token in self.tokens if start <= token.start < self.next.start):
                raise InputError(f"{shown(written)} is not finite: the largest number is 1.8e308")
        return value

    def atom(self) -> _core.Expr:
        token = self.next
        if self.accept("("):
            value = self.comparison()
            if not self.accept(")"):
                self.refuse_next("')'")
            return value
        if token.kind not in ("number", "name", "library"):
            self.refuse_next("a number, a name or '('")
        self.position += 1
        if token.kind == "number":
            self.complexes += token.text[-1] in "jJ"
            return _core.Expr(complex(token.text.replace("−", "-")))
        if token.kind == "name":
            if token.text in self.scope.values and self.accept("["):
                raise InputError(f"{shown(token.text)} takes no index{self.hint_at_brackets(token.text)}")
            return self.call(token.text, self.scope.tables) if self.accept("(") else self.value_of(token.text)
        # A library's name, such as np.pi, never means what the user declared.
        if self.accept("("):
            return self.call(token.text, {})
        return _core.Expr(_LIBRARY_CONSTANTS[choice(token.text, _LIBRARY_CONSTANTS, "after the dot", "constant")])

    def value_of(self, name: str) -> _core.Expr:
        found = resolve(name, self.scope.values)
        if found and _superscripts(found) == _superscripts(name):
            return self.scope.values[found]
        if raised := _superscripts(name):
            power = unicodedata.normalize("NFKC", raised)
            raise InputError(f"unknown name {shown(name)}; write a power as {name.partition(raised[0])[0]}**{power}")
        if name in _CONSTANTS:
            return _core.Expr(_CONSTANTS[name])
        if name in FUNCTIONS or name in self.scope.tables:
            raise InputError(f"{name!r} is a function, and needs an argument, as in {name}(q)")
        hint = (
            f"; declare it in params, or {_HINTS[name]}"
            if name in _HINTS
            else suggestion(name, [*self.scope.values, "pi"])
        )
        raise InputError(f"unknown name {shown(name)}{hint}")

    def hint_at_brackets(self, name: str) -> str:
        """For a declared name whose opening bracket has just been read. With a variable, x(t - 1) means no product."""
        is_variable = not self.scope.values[name].is_fixed and name != "t"
        depth = 1
        for token in self.tokens[self.position :]:
            depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
            if not depth:
                break
            if is_variable and token.text == "t":
                return f"; {DELAY}"
        return f"; a product needs '*', as in {name}*(...)"

    def call(self, name: str, tables: Collection[str]) -> _core.Expr:
        table = resolve(name, tables)
        function = OTHER_NAMES.get(name, name)
        if table is None and function not in FUNCTIONS:
            hint = (
                self.hint_at_brackets(name)
                if name in self.scope.values
                else _function_hint(name, [*FUNCTIONS, *self.scope.tables])
            )
            raise InputError(f"unknown function {shown(name)}{hint}")
        before, arguments = self.complexes, [self.comparison()]
        while self.accept(","):
            arguments.append(self.comparison())
        if not self.accept(")"):
            self.refuse_next("')'")
        if table is None and function in ("min", "max") and len(arguments) > 2:
            return reduce(lambda a, b: _apply(function, a, b), arguments)
        if table is None and function == "heaviside" and len(arguments) == 1:
            arguments.append(_core.Expr(0.5))
        wanted = FUNCTIONS[function] if table is None else 1
        if len(arguments) != wanted:
            raise InputError(f"{name}() takes {wanted} argument{'s' * (wanted > 1)}, but has {len(arguments)}")
        if table is None and function == "diff":
            if arguments[1].variable_index is None:
                raise InputError("the second argument of diff() must be a classical variable")
            return arguments[0].derivative(arguments[1].variable_index)
        if self.blur and function == "mod":
            # A remainder has the rounding of its dividend, even where that has left nothing of it.
            return _apply("+", _apply("mod", *arguments), _apply("-", self.blur(arguments[0]), arguments[0]))
        if table is not None or function in ("real", "imag", "abs", "arg"):
            self.complexes = before
        if self.complexes > before and function in _PRINCIPAL:
            return _PRINCIPAL[function](*arguments)
        return _apply(function, *arguments) if table is None else self.scope.tables[table](arguments[0])


def _apply(operation: str, *arguments: _core.Expr) -> _core.Expr:
    try:
        return _core.apply(operation, arguments)
    except InputError as error:
        raise InputError(f"at {operation!r}, {error}") from None


#: The functions whose real form has no value below zero.
_PRINCIPAL: dict[str, Callable[..., _core.Expr]] = {
    "sqrt": lambda x: _apply("principal **", x, _core.Expr(0.5)),
    "log": lambda x: _apply("principal log", x),
    "log10": lambda x: _apply("/", _apply("principal log", x), _core.Expr(math.log(10))),
}


def parse(text: str, scope: Scope, label: str, blur: _Blur = None) -> _core.Expr:
    """`blur` may change the value of each name, call and bracket, to show what rounding does to the whole."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"{label} has {len(text)} characters; the limit is {MAX_LENGTH}")
    try:
        return _Parser(text, scope, blur).whole().written_as(shown(" ".join(text.split()))[1:-1])
    except InputError as error:
        raise InputError(f"{label} {shown(text)}: {error}") from None
