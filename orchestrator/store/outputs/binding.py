"""Resolves the names in expressions, and checks that lists, numbers and texts are each used as such.

A bound tree has no node of the kind "name". Definitions are written out in it, and its leaves are of the kinds in
STORED, or "parameter", "constant" or "text". Within a reduction, a name is first of all the model's list. Outside, it
is first a definition, other than the one being read. `outputs.NAME` and `params.NAME` say which is meant.
"""

import math
from typing import NamedTuple

import pyarrow as pa

from engines.errors import suggest
from engines.modelling.outputs import UNNAMED
from orchestrator.config.expressions import Node, parse
from orchestrator.config.outputs import Definitions, cycle_error, parsed_if_possible
from orchestrator.errors import ExperimentError
from orchestrator.store.outputs.catalogue import Catalogue

# A number, a text or a series has its name as its value; a column has (table, column), with None for whole rows.
STORED = ("number", "label", "series", "column")
MISSING = Node("constant", math.nan)
MAX_NODES = 20_000


class Bound(NamedTuple):
    """A bound tree, and what it gives for each replication."""

    node: Node
    name: str = ""  # of the output that makes it a sample or a text, for messages
    is_sample: bool = False
    is_text: bool = False
    is_timed: bool = False
    is_unknown: bool = False  # It uses a name that nothing has been seen of.
    size: int = 1


class Mistake(NamedTuple):
    """Unless it `is_certain`, further replications may show that it is none. `unknown` is a name never seen."""

    message: str
    is_certain: bool = True
    unknown: str = ""


class _Refusal(Exception):
    """What is wrong with the expression being read, and optionally whether that is certain."""


class Binder:
    """Binds expressions. One with a mistake gives missing values, and the mistake is added to `mistakes`.

    `parameters` has a column for each parameter that is mentioned. `sampled` collects the series that are reduced.
    """

    def __init__(self, definitions: Definitions, catalogue: Catalogue, parameters: pa.Schema) -> None:
        self.definitions = {name: text for name, text in definitions.items() if text}
        self.catalogue = catalogue
        self.parameters = {field.name: field.type for field in parameters}
        self.mistakes: list[Mistake] = []
        self.sampled: set[str] = set()
        self._returned = set(catalogue.names)
        self._columns = catalogue.columns
        self._defined: dict[str, Bound] = {}
        self._open: list[str] = []  # the definitions being read, the outermost first
        self._place = ""

    def returned_name(self, text: str) -> str | None:
        """The model's output that a text merely names, if it does."""
        if text not in self.definitions and text in self._returned:
            return text
        expression = parsed_if_possible(self.definitions.get(text, text))
        name = expression.bare_name if expression else None
        if name is None or (name in self.definitions and name != text):
            return None
        name = name if name in self._returned else name.removeprefix("outputs.")
        return name if name in self._returned else None

    def bind(self, text: str, key: str) -> Node:
        """The tree of one number for each replication. `text` is a name or an expression, and stands under `key`."""
        self._place, self._open = f"{key} '{text}'", []
        try:
            if text in self.definitions:
                return self._definition(text).node
            name = self.returned_name(text)
            return self._one_number(self._output(name, False) if name else self._bind(parse(text, key).tree)).node
        except _Refusal as refusal:
            self.mistakes.append(Mistake(f"{self._place}: {refusal.args[0]}", *refusal.args[1:]))
        except RecursionError:
            self.mistakes.append(Mistake(f"{self._place}: its definitions nest too deeply. Use fewer."))
        except ExperimentError as error:
            if self._open or parsed_if_possible(text):
                self.mistakes.append(Mistake(str(error)))
            else:  # It may be the odd name of an output that is yet to be seen.
                hint = suggest(text, self.catalogue.names, "outputs")
                self.mistakes.append(Mistake(f"{error} Nor is it an output. {hint}", False, text))
        return MISSING

    def _definition(self, name: str) -> Bound:
        if name in self._open:
            raise cycle_error([*self._open[self._open.index(name) :], name])
        if name not in self._defined:
            text, outer = self.definitions[name], self._place
            self._place = f"outputs.{name} = {text}"
            self._open.append(name)
            self._defined[name] = self._one_number(self._bind(parse(text, f"outputs.{name}").tree))
            self._open.pop()
            self._place = outer
        return self._defined[name]

    def _one_number(self, bound: Bound) -> Bound:
        if bound.is_sample and bound.node.kind == "column" and bound.node.value[1] is None:
            raise self._whole_table(bound)
        if bound.is_sample:
            raise _Refusal(
                f"'{bound.name}' has many values in a replication, where one number is needed. "
                f"Reduce it, as in mean({bound.name}), sum({bound.name}) or last({bound.name})."
            )
        self._require_numbers(bound)
        return bound

    def _whole_table(self, bound: Bound) -> _Refusal:
        columns = [name for name, (table, _) in self._columns.items() if table == bound.name]
        return _Refusal(f"'{bound.name}' is a table. Use a column, as in mean(COLUMN): {', '.join(columns)}.")

    def _require_numbers(self, *bounds: Bound) -> None:
        for bound in bounds:
            if bound.is_text:
                raise _Refusal(f"'{bound.name}' is text. Compare it, as in {bound.name} == 'some text'.", False)
            if bound.node.kind == "column" and bound.node.value[1] is None:
                raise self._whole_table(bound)

    def _bind(self, node: Node, in_reduction: bool = False) -> Bound:
        if node.kind in ("constant", "text"):
            return Bound(node, str(node.value), is_text=node.kind == "text")
        if node.kind == "name":
            return self._name(node.value, in_reduction)
        if node.kind == "item" and (part := self._named_part(node)):
            return self._name(part, in_reduction)
        parts = [self._bind(each, in_reduction or node.kind != "apply") for each in node.arguments]
        size = 1 + sum(part.size for part in parts)
        if size > MAX_NODES:
            raise _Refusal(f"with its definitions written out, it has more than {MAX_NODES:,} steps. Shorten it.")
        is_unknown = any(part.is_unknown for part in parts)
        joined = node._replace(arguments=tuple(part.node for part in parts))
        if node.kind == "apply":
            if not (node.value in ("==", "!=") and all(part.is_text or part.is_unknown for part in parts)):
                self._require_comparable(node, parts)
            name = next((part.name for part in parts if part.is_sample), "")
            is_timed = any(part.is_timed for part in parts)
            return Bound(joined, name, bool(name), is_timed=is_timed, is_unknown=is_unknown, size=size)
        if is_unknown and not all(part.is_sample for part in (parts if node.kind == "filter" else parts[:1])):
            return Bound(MISSING, is_unknown=True)
        self._check_reduction(node, parts)
        if node.kind == "filter":
            return parts[0]._replace(node=joined, is_timed=False, size=size)
        return Bound(joined, size=size)

    def _named_part(self, node: Node) -> str | None:
        """`queue[2]` as `queue.2`, if the model's mapping has such a key."""
        name = f"{node.arguments[0].value}.{node.value}"
        return name if node.arguments[0].kind == "name" and name in self._returned else None

    def _require_comparable(self, node: Node, parts: list[Bound]) -> None:
        if node.value in ("==", "!=") and any(part.node.kind == "text" for part in parts):
            numbers = [part for part in parts if not part.is_text]
            if numbers[0].node.kind == "series" and numbers[0].node.value not in self.catalogue.series:
                return  # Only an empty list has been seen.
            raise _Refusal(f"'{numbers[0].name}' holds numbers, so it cannot be compared with text.", False)
        self._require_numbers(*parts)

    def _check_reduction(self, node: Node, parts: list[Bound]) -> None:
        sample, *others = parts
        function = node.value if node.kind == "reduce" else "[...]"
        if not sample.is_sample:
            subject = f"'{sample.name}'" if sample.name else "its argument"
            raise _Refusal(
                f"{function} works within one replication, on a list, a series or a table's column, but {subject} is "
                f"one value. {self._instead_of_reducing(function, sample.name or 'NAME')}",
                False,
            )
        if node.kind == "filter":
            if not others[0].is_sample:
                raise _Refusal("the condition in [...] must be on each entry, as in waits[waits > 0].")
            return
        if function not in ("len", "count"):
            self._require_numbers(sample)
        if function == "time_mean" and others and others[0].is_sample:
            self._require_numbers(others.pop(0))
        elif function == "time_mean" and (not sample.is_timed or len(others) > 1):
            raise _Refusal("time_mean needs a whole series, or values and times as in time_mean(log.queue, log.time).")
        for other in others:
            self._one_number(other)

    def _instead_of_reducing(self, function: str, name: str) -> str:
        """What was probably meant by reducing one value."""
        if self._place.startswith("objective") and function in ("min", "max"):
            return f"Write objective={name} and objective.goal={function}."
        if self._place.startswith(("objective", "constraints")) and function == "mean":
            return f"Write just {name}: its mean over the replications is what counts."
        if self._place.startswith("constraints") and function == "quantile":
            return f"To bound a quantile over the replications, bound a chance, as in ({name} > 20) <= 0.05."
        return "The summary already gives each output's mean, sd and quantiles over the replications."

    def _name(self, name: str, in_reduction: bool) -> Bound:
        if not self._is_output(name) and name not in self.definitions:
            if name.startswith("params.") and name.removeprefix("params.") in self.parameters:
                return self._parameter(name.removeprefix("params."))
            if name.startswith("outputs.") and self._is_output(name.removeprefix("outputs.")):
                return self._output(name.removeprefix("outputs."), in_reduction)
        is_defined = name in self.definitions and self._open[-1:] != [name]
        if name in self.parameters and (is_defined or self._is_output(name)):
            way_out = "rename the output" if is_defined else f"outputs.{name}"
            raise _Refusal(f"'{name}' is both an output and a parameter. Write params.{name}, or {way_out}.")
        if is_defined and not (in_reduction and self._is_sample(name)):
            if (returned := self.returned_name(name)) and in_reduction and self._is_sample(returned):
                return self._output(returned, in_reduction)
            return self._definition(name)._replace(name=name)
        if self._is_output(name):
            return self._output(name, in_reduction)
        return self._parameter(name) if name in self.parameters else self._unknown(name)

    def _is_in_empty_list(self, name: str) -> bool:
        """An empty list of records is stored as no table, so its columns are unknown."""
        steps = name.split(".")
        return any(self.catalogue.is_empty_list(".".join(steps[:end])) for end in range(1, len(steps) + 1))

    def _is_sample(self, name: str) -> bool:
        catalogue = self.catalogue
        is_listed = name in catalogue.series or name in catalogue.tables or name in self._columns
        return is_listed or self._is_in_empty_list(name)

    def _is_output(self, name: str) -> bool:
        return name in self._returned or self._is_sample(name)

    def _output(self, name: str, in_reduction: bool) -> Bound:
        catalogue = self.catalogue
        if not (self._is_sample(name) and (in_reduction or name not in catalogue.numbers)):
            is_text = name in catalogue.texts and name not in catalogue.numbers
            return Bound(Node("label" if is_text else "number", name), name, is_text=is_text)
        if name in catalogue.series or (name not in catalogue.tables and name not in self._columns):
            if in_reduction:
                self.sampled.add(name)
            return Bound(Node("series", name), name, is_sample=True, is_timed=True)
        is_plain_list = list(catalogue.tables.get(name, ())) == [UNNAMED]
        table, column = self._columns.get(name, (name, UNNAMED if is_plain_list else None))
        is_text = column is not None and catalogue.tables[table][column]
        return Bound(Node("column", (table, column)), name, is_sample=True, is_text=is_text)

    def _parameter(self, name: str) -> Bound:
        kind = self.parameters[name]
        if kind == pa.null():
            raise _Refusal(f"the parameter '{name}' is no number, text or list of numbers. Use one of its parts.")
        return Bound(Node("parameter", name), name, is_sample=pa.types.is_list(kind), is_text=kind == pa.string())

    def _unknown(self, name: str) -> Bound:
        self.mistakes.append(Mistake(f"{self._place}: '{name}' is no output or parameter.", False, name))
        return Bound(MISSING, name, is_unknown=True)
