"""`search=adaptive`: what it adds to any other search, since its designs are not listed beforehand.

`features.search` runs the method and gives the answer. `experiment.search_space` makes the points, and `store.growth`
stores them.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

from engines.notes import tell
from orchestrator.config import schema
from orchestrator.errors import ExperimentError
from orchestrator.features.base import Feature
from orchestrator.summary.formatting import counted

if TYPE_CHECKING:
    from orchestrator.config.schema import Config
    from orchestrator.experiment.experiment import Experiment


class Adaptive(Feature[schema.Search]):
    """Checks the budget, and says what is searched."""

    key = "search"
    # The designs are scattered and unequally replicated, so a line or a map through them would mislead.
    omitted_plots = ("outputs", "heat_map")

    def is_asked(self, config: Config) -> bool:
        return config.search is not None and config.search.makes_points

    def expand(self, experiment: Experiment) -> None:
        """Tells how each range was taken, and which of the grid's axes became choices."""
        if (space := experiment.space) is None:
            return
        from orchestrator.experiment.ranges import in_words

        axes = [f"{name} over {in_words(each)}" for name, each in space.ranges.items()]
        axes += [f"{name} among {counted(len(each), 'value')}" for name, each in space.choices.items()]
        tell(f"Searching {'; '.join(axes)}.")

    def check(self, experiment: Experiment) -> None:
        if experiment.space is None:
            return
        from engines.search.adaptive import least_budget

        asked = self.section(experiment.config)
        budget, replications = asked.options["budget"], experiment.points[0].settings.replications
        is_exact = not experiment.engine_class(experiment.engines[0]).replicated

        def needed(total: int) -> int:
            fresh = 1 if is_exact else asked.replace(budget=total).fresh_count(replications)
            return least_budget(fresh, is_exact)

        least = budget
        while least < needed(least):  # A larger budget gives the picks more fresh replications, too.
            least = needed(least)
        if least > budget:
            raise ExperimentError(
                f"search.budget={budget:,} is too small to explore, select and estimate the picks afresh. "
                f"Raise it to at least {least:,}."
            )

    def arrange(self, experiment: Experiment) -> None:
        """Adds what came from upstream to the parameters that every design has."""
        from orchestrator.loading.encoding import canonical

        assert experiment.space is not None
        names, points = experiment.config.upstream_params, experiment.points
        if len({canonical([point.params[name] for name in names]) for point in points}) > 1:
            raise ExperimentError(
                "search=adaptive needs one value for each of its inputs, but upstream has several designs. "
                "Fix the upstream parameters, and run one experiment for each."
            )
        base = {**experiment.space.base, **{name: points[0].params[name] for name in names}}
        experiment.space = dataclasses.replace(experiment.space, base=base)

    def size(self, experiment: Experiment, engine: str) -> str:
        unit = "run" if experiment.engine_class(engine).replicated else "solved point"
        budget = counted(self.section(experiment.config).options["budget"], unit)
        return f"search=adaptive chooses its points as it goes, on a budget of {budget}"
