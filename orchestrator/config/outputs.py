"""The section `outputs`, and the outputs and expressions that other sections name.

A list is held as a mapping whose values are null, so that overrides add to either form alike.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple, Self

from engines.errors import brief
from orchestrator.config.expressions import NAME, Expression, Node, parse
from orchestrator.config.section import MappingSection, setting
from orchestrator.errors import ExperimentError

Definitions = Mapping[str, str | None]


class Outputs(MappingSection):
    """The outputs to show, in order. A mapping also defines them, each by an expression taken per replication."""

    key = "outputs"
    list_fields = ("",)

    values: dict[str, str | float | None] | list[str] | str = setting(
        {}, "Names of outputs, or an expression for each name.", "a list of names, or a mapping of names to expressions"
    )

    @property
    def definitions(self) -> Definitions:
        """The expression of each name, or None where the name is only chosen."""
        return self.as_mapping()

    @classmethod
    def expand_shorthand(cls, value: Any) -> Any:
        names = [value] if isinstance(value, str) else value
        if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
            return dict.fromkeys(names)
        return value

    @classmethod
    def read(cls, given: Any) -> Self:
        if not isinstance(given, Mapping) or not given:
            raise ExperimentError(
                "outputs must be a list of names, or a mapping such as {wait: mean(waits)}, not "
                f"{brief(given)}. For all that the model returns, remove it."
            )
        definitions = {}
        for name, text in given.items():
            if not isinstance(name, str) or not name.strip():
                raise ExperimentError(f"outputs has the name {brief(name)}. Give a word, or put it in quotes.")
            text = str(text) if isinstance(text, int | float) else text
            is_chosen = text is None or (isinstance(text, str) and text == name)
            definitions[name] = None if is_chosen else parse(text, f"outputs.{name}").text
        _refuse_cycles(definitions)
        return cls.from_stored(definitions)

    @classmethod
    def overridden(cls, earlier: Any, key: str, value: Any) -> Any:
        """The key's value after an override. A mapping merges; a list chooses anew, and keeps its definitions."""
        earlier = cls.expand_shorthand(earlier)
        known = dict(earlier) if isinstance(earlier, Mapping) else {}
        if name := key.partition(".")[2]:
            return known | {name: value}
        if isinstance(value, Mapping):
            return known | dict(value)
        if not isinstance(chosen := cls.expand_shorthand(value), dict):
            return value
        names = list(chosen)
        for name in names:  # It grows by the definitions that the chosen ones need.
            used = mentioned_names(known.get(name) or name)
            names += [each for each in used if known.get(each) and each not in names]
        return {name: known.get(name) for name in names}


def _names_of_numbers(node: Node) -> Iterator[str]:
    """The names outside reductions. One within may be the model's list, even if `outputs` defines that name too."""
    if node.kind == "name":
        yield node.value
    elif node.kind == "apply":
        for argument in node.arguments:
            yield from _names_of_numbers(argument)


def _refuse_cycles(definitions: Definitions) -> None:
    uses = {
        name: [used for used in _names_of_numbers(parse(text, name).tree) if used != name]
        for name, text in definitions.items()
        if text
    }
    try:
        TopologicalSorter(uses).prepare()
    except CycleError as error:
        raise cycle_error(error.args[1][::-1]) from None


def cycle_error(names: list[str]) -> ExperimentError:
    """For definitions that each use the next, and end where they began."""
    return ExperimentError(
        f"outputs are defined by one another: {' uses '.join(names)}. "
        f"For the model's own output, write outputs.{names[0]}."
    )


def parsed_if_possible(text: Any) -> Expression | None:
    """Text that is no expression may yet be an output's name, such as `wait (min)`."""
    with suppress(ExperimentError):
        return parse(text, "")
    return None


def mentioned_names(text: Any) -> tuple[str, ...]:
    """The names in a text that may or may not be an expression."""
    expression = parsed_if_possible(text)
    return expression.names if expression else ()


class Watched(NamedTuple):
    """An output's name or an expression, under another key. If it `is_shown`, the summary has it too."""

    key: str
    text: str
    is_shown: bool


def watched(config: Any) -> list[Watched]:
    """What the precision, the objectives and the constraints are about."""
    objectives = (config.objective.several or [config.objective]) if config.objective else []
    sections = [*objectives, *filter(None, [config.precision])]
    found = [Watched(f"{each.key}.output", each.output, True) for each in sections if each.output]
    if constraints := getattr(config, "constraints", None):
        found += [Watched("constraints", bound.expression.text, False) for bound in constraints.parsed]
    return found


def has_expressions(config: Any) -> bool:
    """Whether the results may be read as anything other than what the model returned."""
    if config.outputs is not None or (config.objective and config.objective.several):
        return True
    varied = {*config.grid, *((config.search.ranges or ()) if config.search else ())}
    return not all(
        each.is_shown and re.fullmatch(NAME, each.text) and each.text not in varied for each in watched(config)
    )


def definitions_of(config: Any) -> Definitions:
    """Those of `outputs`, if the config has any."""
    return config.outputs.definitions if config.outputs else {}
