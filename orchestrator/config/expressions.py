"""Reads the expressions of `outputs`, `objective` and `constraints` into trees. Nothing is given to `eval`.

The syntax is a small part of Python's, and Python's parser reads it. Names are first swapped for placeholders, so
that they may be keywords (`yield`), have numbered parts (`queue.2`), or be any text between backticks.
"""

import ast
import functools
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from engines.errors import brief, suggest
from orchestrator.config.arithmetic import COMPARISONS, CONDITIONS, FUNCTIONS, apply
from orchestrator.errors import ExperimentError

MAX_LENGTH, MAX_DEPTH, MAX_EXPONENT = 2000, 100, 1000
# The functions of one replication's list, series or table column, with the least and the most arguments of each.
REDUCTIONS = {
    **dict.fromkeys(["mean", "sum", "count", "len", "min", "max", "sd", "var", "median"], (1, 1)),
    **dict.fromkeys(["first", "last", "any", "all"], (1, 1)),
    "quantile": (2, 2),
    "time_mean": (1, 3),
}
OTHER_SPELLINGS = {"std": "sd", "stdev": "sd", "avg": "mean", "average": "mean", "percentile": "quantile", "ln": "log"}
WORDS = {"and", "or", "not", "if", "else", "True", "False"}
SIGNS = {"≤": "<=", "≥": ">=", "≠": "!=", "\N{MINUS SIGN}": "-", "\N{MULTIPLICATION SIGN}": "*"}
SIGNS["\N{EN DASH}"] = "-"  # which word processors make of a minus between spaces
NAME = r"[^\W\d]\w*(?:\.\w+)*"
TOKEN = re.compile(
    rf"""(?P<literal>'[^']*'|"[^"]*"|\.?\d[\d_.]*(?:[eE][-+]?\d+)?)|`(?P<quoted>[^`]+)`|(?P<name>{NAME})|\s+|."""
)
SYMBOLS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
    ast.USub: "negative",
    ast.Not: "not",
    ast.And: "and",
    ast.Or: "or",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
HINTS = {  # by a pattern in text that cannot be read
    r"\^": "For a power, write **.",
    r"[&|~]|!(?!=)": "Write and, or, not.",
    r"=[<>]": "Write <= or >=.",
    r"\(.*\w\s*=(?!=)": "Give arguments by position, and compare with ==.",
    r"(?<![<>=!])=(?!=)": "To compare, write ==.",
    r"\d\s*%\s*($|\))": "Write a share as a fraction, such as 0.05.",
    r"\d,\d": "Write numbers without thousands separators, and with a decimal point.",
}
GENERAL_HINT = "Write arithmetic such as cost + 50 * mean(waits), and put a name with spaces or signs in `backticks`."


class Node(NamedTuple):
    """One step of an expression.

    `kind` is "constant", "text" or "name", with that as its `value`; "apply" or "reduce", with the name of an
    operation or a reduction; "item", with a position in its argument; or "filter", of a sample by a condition.
    """

    kind: str
    value: Any = None
    arguments: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        """This node and all below it."""
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    @property
    def is_condition(self) -> bool:
        """Whether its value is true or false."""
        return self.kind in ("apply", "reduce") and self.value in (*CONDITIONS, "any", "all")


class Expression(NamedTuple):
    """A checked expression. `text` reads back as the same one."""

    text: str
    tree: Node

    @property
    def names(self) -> tuple[str, ...]:
        """The outputs and parameters that it mentions, each once."""
        return tuple(dict.fromkeys(node.value for node in self.tree.walk() if node.kind == "name"))

    @property
    def bare_name(self) -> str | None:
        """The name, if the expression is nothing more."""
        return self.tree.value if self.tree.kind == "name" else None


class Constraint(NamedTuple):
    """A bound on the mean of an expression over the replications."""

    text: str
    expression: Expression
    limit: float
    is_upper: bool
    is_strict: bool = False  # It is < or >, which matters only to an exact value.


class _Reader:
    """Turns one text into nodes. Whatever `node` does not know is refused."""

    def __init__(self, text: Any, key: str) -> None:
        self.key = key
        if not isinstance(text, str) or not text.strip():
            raise ExperimentError(f"{key} must be an expression, such as mean(waits), not {brief(text)}.")
        self.text = text.strip()
        if len(self.text) > MAX_LENGTH:
            raise self.mistake(f"it is longer than {MAX_LENGTH:,} characters. Define its parts under outputs.")
        self.spellings: list[str] = []  # of the names, by the number in their placeholders
        self.source = TOKEN.sub(self._swapped, self.text)
        try:
            if "#" in re.sub(r"""'[^']*'|"[^"]*\"""", "", self.source):  # Python would drop the rest as a comment.
                raise SyntaxError
            with warnings.catch_warnings(action="ignore"):
                self.root = ast.parse(self.source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self.unreadable() from None

    def _swapped(self, token: re.Match[str]) -> str:
        if token["name"] in ("true", "false"):
            return token["name"].title()
        if token["quoted"] or (token["name"] and token["name"] not in WORDS):
            self.spellings.append(token[0])
            return f"n{len(self.spellings) - 1}_"
        return " " if token[0].isspace() else SIGNS.get(token[0], token[0])

    def mistake(self, what: str) -> ExperimentError:
        shown = self.text if len(self.text) <= 200 else f"{self.text[:200]}..."
        return ExperimentError(f"{self.key}: cannot use '{shown}': {what}")

    def unreadable(self) -> ExperimentError:
        if self.text.count("(") != self.text.count(")") or self.text.count("[") != self.text.count("]"):
            return self.mistake("its brackets do not match. In YAML's [...] or {...}, put it in quotes.")
        hint = next((hint for pattern, hint in HINTS.items() if re.search(pattern, self.text)), GENERAL_HINT)
        return self.mistake(f"it is no expression. {hint}")

    def spelling(self, part: ast.expr) -> str:
        """A part of the expression as the user wrote it."""
        source = ast.get_source_segment(self.source, part) or ""
        return TOKEN.sub(
            lambda token: self._spelled(token[0]) if token["name"] and token[0] not in WORDS else token[0], source
        )

    def _spelled(self, placeholder: str) -> str:
        if not (found := re.fullmatch(r"n(\d+)_", placeholder)):  # Two names touched, or a name and a digit.
            raise self.unreadable()
        return self.spellings[int(found[1])]

    def node(self, part: ast.expr, depth: int = 0) -> Node:
        if depth > MAX_DEPTH:
            raise self.mistake(f"it is more than {MAX_DEPTH} steps deep. Define its parts under outputs.")
        inner = functools.partial(self.node, depth=depth + 1)
        match part:
            case ast.Constant(value=str(text)):
                return Node("text", text)
            case ast.Constant(value=int(number) | float(number)):
                return self._constant(float(number) if abs(number) < 1e308 else math.inf)
            case ast.Name(id=placeholder):
                return Node("name", self._spelled(placeholder).strip("`"))
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return inner(operand)
            case ast.UnaryOp(op=sign, operand=operand):
                return self._applied(self._symbol(sign), inner(operand))
            case ast.BinOp(left=left, op=sign, right=right):
                return self._applied(self._symbol(sign), inner(left), inner(right))
            case ast.BoolOp(op=sign, values=values):
                return functools.reduce(functools.partial(self._applied, self._symbol(sign)), map(inner, values))
            case ast.Compare(left=left, ops=signs, comparators=others):
                sides = [inner(side) for side in (left, *others)]
                links = [self._applied(self._symbol(sign), *sides[i : i + 2]) for i, sign in enumerate(signs)]
                return functools.reduce(functools.partial(self._applied, "and"), links)
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                return self._applied("if", inner(test), inner(body), inner(otherwise))
            case ast.Call(func=ast.Name(id=placeholder), args=arguments, keywords=[]):
                return self._call(self._spelled(placeholder), [inner(argument) for argument in arguments])
            case ast.Subscript(value=whole, slice=index):
                return self._subscript(inner(whole), inner(index))
        raise self.unreadable()

    def _symbol(self, sign: ast.AST) -> str:
        if type(sign) not in SYMBOLS:
            raise self.unreadable()
        return SYMBOLS[type(sign)]

    def _constant(self, value: float) -> Node:
        if not math.isfinite(value):
            raise self.mistake("a part of it has no finite value. Check its numbers.")
        return Node("constant", value)

    def _applied(self, name: str, *arguments: Node) -> Node:
        """An operation, worked out at once if it is of constants alone."""
        if any(each.kind == "text" for each in arguments):
            if name not in ("==", "!=") or not any(each.kind in ("name", "item") for each in arguments):
                raise self.mistake("quoted text can only be compared with a name. Put a name in `backticks`.")
        elif name == "**" and arguments[1].kind == "constant" and abs(arguments[1].value) > MAX_EXPONENT:
            raise self.mistake(f"an exponent may be at most {MAX_EXPONENT:,}. Work with logarithms.")
        elif all(each.kind == "constant" for each in arguments):
            return self._constant(float(apply(name, *(each.value for each in arguments))))
        return Node("apply", name, arguments)

    def _call(self, name: str, arguments: list[Node]) -> Node:
        is_reduction = name in REDUCTIONS and (name not in FUNCTIONS or len(arguments) < 2)
        if not is_reduction and name not in FUNCTIONS:
            known, last = [*REDUCTIONS, *FUNCTIONS], name.rpartition(".")[2].lower()
            meant = OTHER_SPELLINGS.get(last, last)
            hint = f"Did you mean '{meant}'?" if meant in known else suggest(name, sorted(set(known)), "functions")
            raise self.mistake(f"'{name}' is no function. {hint}")
        least, most = REDUCTIONS[name] if is_reduction else FUNCTIONS[name][1:]
        if not least <= len(arguments) <= most:
            count = str(least) if least == most else f"{least} to {most}"
            example = " Write, say, quantile(waits, 0.95)." if name == "quantile" else ""
            raise self.mistake(f"{name} takes {count} argument{'s' * (most > 1)}, not {len(arguments)}.{example}")
        if not is_reduction:
            return self._applied(name, *arguments)
        if any(each.kind == "text" for each in arguments) or arguments[0].kind == "constant":
            raise self.mistake(f"{name} needs the name of a list, a series or a table's column, without quotes.")
        if name == "quantile" and arguments[1].kind == "constant" and not 0 <= (level := arguments[1].value) <= 1:
            hint = f"Write {level / 100:g} for {level:g}%." if 1 < level <= 100 else "Write, say, 0.95."
            raise self.mistake(f"a quantile's level is from 0 to 1. {hint}")
        return Node("reduce", name, tuple(arguments))

    def _subscript(self, whole: Node, index: Node) -> Node:
        if whole.kind == "name" and index.kind == "text":
            return Node("name", f"{whole.value}.{index.value}")
        if whole.kind not in ("text", "constant"):
            if index.kind == "constant" and index.value.is_integer() and abs(index.value) < 2**31:
                return Node("item", int(index.value), (whole,))
            if index.is_condition:
                return Node("filter", None, (whole, index))
        raise self.mistake("[...] takes a position or a condition, as in waits[0] or waits[waits > 0].")

    def expression(self, part: ast.expr, text: str) -> Expression:
        tree = self.node(part)
        if tree.kind == "text":
            raise self.mistake("it is quoted text. Remove the quotes, or put a name in `backticks`.")
        return Expression(text, tree)


def parse(text: str, key: str) -> Expression:
    """Reads an expression. A mistake raises an ExperimentError that names `key`."""
    reader = _Reader(text, key)
    return reader.expression(reader.root, reader.text)


def parse_constraint(text: str, key: str = "constraints") -> list[Constraint]:
    """Reads a bound such as `wait <= 20`. A chain such as `12 <= wait <= 13` gives two, and so does `and`."""
    reader = _Reader(text, key)
    is_joined = isinstance(reader.root, ast.BoolOp) and isinstance(reader.root.op, ast.And)
    found = []
    for part in getattr(reader.root, "values", []) if is_joined else [reader.root]:
        if not isinstance(part, ast.Compare):
            raise reader.mistake("a constraint is a bound. Write, say, wait <= 20.")
        sides = [part.left, *part.comparators]
        for place, sign in enumerate(part.ops):
            found.append(_bound(reader, sides[place], SYMBOLS.get(type(sign), ""), sides[place + 1]))
    return found


def _bound(reader: _Reader, left: ast.expr, symbol: str, right: ast.expr) -> Constraint:
    if symbol in ("==", "!=") and any(reader.node(side).kind == "text" for side in (left, right)):
        text = f"{reader.spelling(left)} {symbol} {reader.spelling(right)}"
        return Constraint(text, parse(text, reader.key), 1.0, False, False)  # The condition must always hold.
    if symbol not in COMPARISONS or symbol in ("==", "!="):
        raise reader.mistake("a mean is never known to equal a number. Give a range, such as 12 <= wait <= 13.")
    one, other = (reader.expression(side, reader.spelling(side)) for side in (left, right))
    first, second = (f"({side.text})" if side.tree.is_condition else side.text for side in (one, other))
    text, is_upper, is_strict = f"{first} {symbol} {second}", symbol.startswith("<"), "=" not in symbol
    if not (one.names or other.names):
        raise reader.mistake("it names no output. Write, say, wait <= 20.")
    if other.tree.kind == "constant":
        return Constraint(text, one, other.tree.value, is_upper, is_strict)
    if one.tree.kind == "constant":
        return Constraint(text, other, one.tree.value, not is_upper, is_strict)
    return Constraint(text, parse(f"({one.text}) - ({other.text})", reader.key), 0.0, is_upper, is_strict)
