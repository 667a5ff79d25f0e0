"""The section `constraints`: bounds on the means of outputs, or on parameters."""

import itertools
from typing import TYPE_CHECKING, Any

from orchestrator.config.section import Names, Section, setting
from orchestrator.errors import ExperimentError

if TYPE_CHECKING:
    from orchestrator.config.expressions import Constraint

SEARCHES = ("select", "adaptive")  # those that honour constraints


class Constraints(Section):
    """Bounds that a design must meet, such as mean_wait <= 2. Each is on a mean over the replications."""

    key = "constraints"
    shorthand = "bounds"
    list_fields = ("", "bounds")
    excludes = ("sensitivity",)
    is_question = True

    bounds: Names = setting(None, "The bounds, such as [wait <= 20].", "a list of bounds, such as [wait <= 20]")

    @property
    def parsed(self) -> list["Constraint"]:
        """One for each inequality, without repeats."""
        from orchestrator.config.expressions import parse_constraint

        return list(dict.fromkeys(each for text in self.bounds or () for each in parse_constraint(text)))

    @classmethod
    def expand_shorthand(cls, value: Any) -> Any:
        return None if isinstance(value, list | tuple) and not value else super().expand_shorthand(value)

    @classmethod
    def read(cls, given: Any) -> "Constraints":
        if not isinstance(given, dict) or set(given) != {"bounds"}:
            raise ExperimentError("constraints must be a list of bounds. Write, say, [wait <= 20, lost <= 0.02].")
        bounds = given["bounds"] if isinstance(given["bounds"], list | tuple) else ()
        for before, digits in itertools.pairwise(map(str, bounds)):
            if before[-1:].isdigit() and digits[:1].isdigit() and not set("<>≤≥") & set(digits):
                raise ExperimentError(
                    f"constraints: the comma in '{before},{digits}' separates two constraints. "
                    "Write a number without commas, such as 1000 or 0.5."
                )
        return super().read(given)

    def complete(self) -> None:
        self.bounds = [self.bounds] if isinstance(self.bounds, str) else self.bounds
        if not self.parsed:
            raise ExperimentError("constraints is empty. Write a bound such as wait <= 20, or remove the key.")

    def check_with(self, config: Any) -> None:
        if config.search and config.search.name not in SEARCHES:
            raise ExperimentError(
                f"search={config.search.name} cannot honour constraints. Use search=select or search=adaptive, or "
                "drop search to judge every design."
            )
        if not config.points_are_designs:
            raise ExperimentError(
                "constraints judge each point as a design, and here the points are parts of one answer. Drop them."
            )
