"""Formulas in a case file: arithmetic on a fixed list of names, which is never run as Python."""

import difflib
import operator
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np

from cldfem.errors import InputError

MAX_CHARACTERS = 2000
MAX_DEPTH = 30  # of brackets, signs and powers

FUNCTIONS: dict[str, Any] = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": abs,
    "min": np.minimum,
    "max": np.maximum,
}
_OPERATORS: dict[str, Any] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "negative": operator.neg,
}
_NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{_NAME}(?:\.{_NAME})?|\*\*|\S)"
)
_SPELLINGS = {"^": "**", "−": "-", "×": "*", "·": "*"}
_HINTS = {"ln": "log", "pow": "**", "log10": "log(...) / log(10)", "pi": "3.14159265"}

# A number, a name, or a tuple of (function, operand) steps, applied in turn to the first operand.
Tree: TypeAlias = "float | str | tuple[tuple[str, Any], ...]"


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes:
        text: As it was written.
        label: Its place in the file, for messages.
        sizes: The names of the radii that its key offers, such as ``r1`` and ``r2``.
        names: The names that it uses.
    """

    text: str
    label: str
    sizes: tuple[str, ...]
    names: frozenset[str]
    tree: Tree

    def bind(self, parameters: Mapping[str, float]) -> Callable[..., Any]:
        """Return it as a function of the conditions, the radii, or both: whichever it uses.

        The conditions have the other names as attributes, and ``a.b`` as ``conditions["a"].b``.
        The function has our ``label``, and gives NaN or infinity where the arithmetic fails.
        """
        evaluate = _compile(self.tree, parameters, self.sizes)[0]

        def call(x: Any, *radii: Any) -> Any:
            with np.errstate(all="ignore"):
                return evaluate(x, radii)

        count = len(self.sizes) if self.names & set(self.sizes) else 0
        functions: list[Any] = [
            lambda x: call(x),
            lambda x, r: call(x, r),
            lambda x, r1, r2: call(x, r1, r2),
        ]
        if self.names <= {*self.sizes, *parameters}:
            count = len(self.sizes)
            functions[1:] = [lambda r: call(None, r), lambda r1, r2: call(None, r1, r2)]
        functions[count].label = self.label
        return functions[count]  # type: ignore[no-any-return]

    def of_time(self, parameters: Mapping[str, float]) -> Callable[[float], float]:
        """Return a formula in ``t`` alone as a function of it."""
        law = self.bind(parameters)
        function: Any = lambda t: law(SimpleNamespace(t=t))  # noqa: E731
        function.label = self.label
        return function  # type: ignore[no-any-return]


def parse(text: str, label: str, names: Collection[str], sizes: tuple[str, ...] = ()) -> Formula:
    """Parse a formula in the ``names`` and the ``sizes``.

    Raises:
        InputError: With the ``label``, for anything else, and for a formula past the limits.
    """
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{label} is longer than the limit of {MAX_CHARACTERS:,} characters")
    parser = _Parser(text, label, [*sizes, *names])
    tree = parser.sum(0)
    parser.expect("")
    return Formula(text, label, sizes, frozenset(parser.used), tree)


class _Parser:
    """Recursive descent, with Python's precedence: -a**b is -(a**b), and a**b**c is a**(b**c)."""

    def __init__(self, text: str, label: str, names: list[str]) -> None:
        tokens = [_SPELLINGS.get(token, token) for token in _TOKEN.findall(text)]
        self._tokens, self._label, self._names = ["", *reversed(tokens)], label, names
        self._last = ""
        self.used: set[str] = set()

    def sum(self, depth: int) -> Tree:
        return self._chain(("+", "-"), lambda: self._chain(("*", "/"), lambda: self._factor(depth)))

    def expect(self, token: str) -> None:
        if self._tokens[-1] != token:
            raise self._unexpected(f"an operator or {token!r}" if token else "an operator")
        self._take()

    def _take(self) -> str:
        self._last = self._tokens.pop()
        return self._last

    def _chain(self, operators: tuple[str, ...], operand: Callable[[], Tree]) -> Tree:
        steps = [("", operand())]
        while self._tokens[-1] in operators:
            steps.append((self._take(), operand()))
        return tuple(steps) if len(steps) > 1 else steps[0][1]

    def _factor(self, depth: int) -> Tree:
        if depth > MAX_DEPTH:
            raise InputError(f"{self._label} is nested more than {MAX_DEPTH} deep")
        if self._tokens[-1] in ("+", "-"):
            sign, operand = self._take(), self._factor(depth + 1)
            return operand if sign == "+" else (("", operand), ("negative", None))
        base = self._atom(depth)
        if self._tokens[-1] != "**":
            return base
        return (("", base), (self._take(), self._factor(depth + 1)))

    def _atom(self, depth: int) -> Tree:
        token = self._tokens[-1]
        if re.match(r"\.?[0-9]", token):
            if not np.isfinite(number := float(self._take())):
                raise InputError(f"{self._label} has a number that is too large: {token[:40]}")
            return number
        if token == "(":
            self._take()
            inner = self.sum(depth + 1)
            self.expect(")")
            return inner
        if not re.match(_NAME, token):
            raise self._unexpected("a number, a name or '('")
        self._take()
        if self._tokens[-1] == "(" and token not in self._names:
            return self._call(self._known(token, list(FUNCTIONS), "function"), depth)
        if token in FUNCTIONS:
            raise self._unexpected("'('")
        self.used.add(self._known(token, self._names, "name"))
        return token

    def _call(self, function: str, depth: int) -> Tree:
        self._take()
        arguments = [self.sum(depth + 1)]
        while self._tokens[-1] == ",":
            self._take()
            arguments.append(self.sum(depth + 1))
        self.expect(")")
        several = function in ("min", "max")
        if several != (len(arguments) > 1):
            wanted = "two or more arguments" if several else "one argument; decimals take a point"
            raise InputError(f"{self._label}: {function} takes {wanted}")
        others: list[Any] = arguments[1:] if several else [None]
        return (("", arguments[0]), *((function, other) for other in others))

    def _known(self, word: str, known: list[str], kind: str) -> str:
        if word in known:
            return word
        close = [name for name in known if name.lower() == word.lower()]
        close += [_HINTS[word]] if word in _HINTS else difflib.get_close_matches(word, known, n=1)
        advice = f"did you mean {close[0]}? " if close else ""
        listed = ", ".join(known[:40]) + ", ..." * (len(known) > 40)
        raise InputError(
            f"{self._label} has the unknown {kind} {word[:40]!r}; "
            f"{advice}{'Here' if close else 'here'} the {kind}s are {listed}"
        )

    def _unexpected(self, wanted: str) -> InputError:
        found = repr(self._tokens[-1][:40]) if self._tokens[-1] else "the end"
        where = f"after {self._last[:40]!r}" if self._last else "at the start"
        hint = "; decimals take a point" if self._tokens[-1] == "," else ""
        return InputError(f"{self._label} needs {wanted} {where}, not {found}{hint}")


_Evaluate: TypeAlias = Callable[[Any, tuple[Any, ...]], Any]
_CONSTANT, _OF_SIZES, _VARYING = range(3)


def _compile(
    tree: Tree, parameters: Mapping[str, float], sizes: tuple[str, ...]
) -> tuple[_Evaluate, int]:
    """Return a function of the conditions and the radii, and how much its value can vary."""
    if isinstance(tree, float) or (isinstance(tree, str) and tree in parameters):
        value = np.float64(parameters[tree] if isinstance(tree, str) else tree)
        return lambda x, radii: value, _CONSTANT
    if isinstance(tree, str):
        if tree in sizes:
            index = sizes.index(tree)
            return lambda x, radii: radii[index], _OF_SIZES
        # NumPy's scalars give NaN or infinity where Python's raise, or turn complex.
        shape, _, name = tree.rpartition(".")
        return lambda x, radii: np.float64(getattr(x[shape] if shape else x, name)), _VARYING
    first, kind = _compile(tree[0][1], parameters, sizes)
    steps = []
    for name, operand in tree[1:]:
        other, varies = (None, kind) if operand is None else _compile(operand, parameters, sizes)
        steps.append(((_OPERATORS | FUNCTIONS)[name], other))
        kind = max(kind, varies)

    def evaluate(x: Any, radii: tuple[Any, ...]) -> Any:
        value = first(x, radii)
        for function, other in steps:
            value = function(value) if other is None else function(value, other(x, radii))
        return value

    return (evaluate if kind == _VARYING else _remembered(evaluate)), kind


def _remembered(evaluate: _Evaluate) -> _Evaluate:
    """A crystalliser passes the same radii at every stage, so their part is worked out once."""
    last: list[Any] = [None, None]

    def recall(x: Any, radii: tuple[Any, ...]) -> Any:
        fixed = not any(r.flags.writeable for r in radii)
        if not (fixed and last[0] is not None and all(map(operator.is_, radii, last[0]))):
            last[:] = radii, evaluate(x, radii)
        return last[1]

    return recall
