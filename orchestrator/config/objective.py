"""The section `objective`: one objective, or a list of them.

A list is held as `{output: [...], goal: ...}`, in the tree and in a folder's config.yaml, so that it merges with
overrides as one objective does. That `goal` is the goal of the items that state none.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

from engines.errors import brief
from orchestrator.config.section import Section, Text, setting
from orchestrator.errors import ExperimentError


class Objective(Section):
    """What makes a design the best. A list of objectives asks for their Pareto front."""

    key = "objective"
    shorthand = "output"
    list_fields = ("", "output")
    is_repeatable = True
    implied_by = "search"
    is_question = True

    output: Text = setting(
        None, "The output or expression to optimise; needed if the model has several.", "an output's name"
    )
    goal: Literal["min", "max"] = setting("min", "Whether less or more of it is better.", "min or max")

    _several: tuple["Objective", ...] = ()

    @property
    def several(self) -> tuple["Objective", ...]:
        """The objectives of a list of two or more, whose own `output` is None. Empty for a single objective."""
        return self._several

    @property
    def sign(self) -> int:
        """What turns the objective into a cost."""
        return -1 if self.goal == "max" else 1

    @classmethod
    def expand_shorthand(cls, value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return super().expand_shorthand(value)
        items = _rejoined(value)
        if len(items) == 1 and isinstance(items[0], str):
            return {"output": items[0]}
        return {"output": items, "goal": "min"}  # The goal of an objective that the list replaces is not kept.

    @classmethod
    def read(cls, given: Any) -> Self:
        if not isinstance(given, Mapping) or not isinstance(items := given.get("output"), list | tuple):
            return super().read(given)
        if not items:
            raise ExperimentError("objective is an empty list. Name an output, or remove the key.")
        whole = super().read({**given, "output": None})
        objectives = [cls._read_item(item, whole.goal) for item in _rejoined(items)]
        outputs = [each.output for each in objectives]
        if repeated := [output for output in outputs if outputs.count(output) > 1]:
            raise ExperimentError(f"objective lists {repeated[0]} twice. Keep one of them.")
        if len(objectives) == 1:
            return objectives[0]
        whole._several = tuple(objectives)
        return whole

    @classmethod
    def _read_item(cls, item: Any, goal: str) -> Self:
        keys = {"output": item} if isinstance(item, str) else item
        if not isinstance(keys, Mapping) or not isinstance(keys.get("output"), str):
            raise ExperimentError(
                "Each objective in a list must be an output's name, an expression or {output: NAME, goal: max}, "
                f"not {brief(item)}."
            )
        return cls.read({"goal": goal, **keys})

    def check_with(self, config: Any) -> None:
        if self.several and (config.sensitivity or not config.points_are_designs):
            raise ExperimentError(
                "Several objectives compare the points as designs, and here they are parts of one answer, as under "
                "sensitivity or scenarios. Drop one of the two."
            )
        if self.several and config.search:
            raise ExperimentError(
                f"search={config.search.name} looks for one best design, so it takes one objective. For the Pareto "
                "front, drop search and give a grid or designs. To search, keep one objective and make the others "
                "constraints, or weigh them in one expression."
            )

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        if not isinstance(stored.get("output"), list):
            return super().from_stored(stored)
        whole = super().from_stored({**stored, "output": None})
        whole._several = tuple(map(cls.from_stored, stored["output"]))
        return whole

    def as_mapping(self) -> dict[str, Any]:
        mapping = super().as_mapping()
        if self.several:
            mapping["output"] = [each.as_mapping() for each in self.several]
        return mapping


def _rejoined(items: Sequence[Any]) -> list[Any]:
    """Mends an expression such as quantile(waits, 0.95), which YAML and the command line cut at its comma."""
    joined: list[Any] = []
    for item in items:
        last = joined[-1] if joined else None
        if isinstance(last, str) and last.count("(") > last.count(")") and not isinstance(item, Mapping):
            joined[-1] = f"{last}, {item}"
        else:
            joined.append(item)
    return joined
