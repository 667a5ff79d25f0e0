"""`outputs`: chooses, orders and defines outputs. It also serves the expressions of objectives and constraints.

The values are derived whenever a folder is read, by `store.outputs`. This feature stores the parameters that they
need, and reports mistakes before the sweep.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from orchestrator.config import schema
from orchestrator.config.outputs import has_expressions
from orchestrator.features.base import Feature, Tables

if TYPE_CHECKING:
    from orchestrator.config.schema import Config
    from orchestrator.execution.scheduler import Scheduler
    from orchestrator.experiment.experiment import Experiment
    from orchestrator.store.folder import Folder


class Outputs(Feature[schema.Outputs]):
    """It comes first among the features, so that its check runs before any of them chooses work."""

    key = "outputs"

    def is_asked(self, config: Config) -> bool:
        return has_expressions(config)

    def prepare(self, experiment: Experiment) -> Tables:
        """A mistake that stored results reveal is refused here, while the folder is still unchanged."""
        from orchestrator.features.output_checks import check_engines, refuse, stored_mistakes
        from orchestrator.features.parameter_values import parameter_table
        from orchestrator.store.folder import PARAMETERS, Folder

        parameters = parameter_table(experiment)
        check_engines(experiment, parameters)
        if (path := experiment.config.output) and Path(path, "manifest.json").exists():
            folder = Folder(path)
            for engine in folder.engines:
                mistakes = stored_mistakes(experiment, folder, engine, parameters)
                is_all_seen = not folder.remaining(engine) and len(folder.points) == len(experiment.points)
                refuse([mistake for mistake in mistakes if mistake.is_certain or is_all_seen])
        return {PARAMETERS: parameters}

    def run(self, scheduler: Scheduler, engine: str) -> None:
        """Only tries the first replications. A search or a precision does that itself, on those that it wants."""
        from orchestrator.features.output_checks import stored_mistakes, try_first
        from orchestrator.store.folder import Folder

        experiment, path = scheduler.experiment, scheduler.writer.path
        if experiment.config.search or (experiment.config.precision and experiment.engine_class(engine).replicated):
            return
        parameters = Folder(path).parameter_values
        wanted = [(number, range(point.settings.replications)) for number, point in enumerate(experiment.points)]
        try_first(scheduler, engine, wanted, lambda: stored_mistakes(experiment, Folder(path), engine, parameters))

    def warnings(self, folder: Folder) -> Iterator[str]:
        from orchestrator.features.text_comparisons import misspelt_texts

        for engine in folder.engines:
            yield from misspelt_texts(folder, engine)
            view = folder.view(engine)
            for mistake in view.mistakes if view and folder.coverage[engine].count else ():
                yield f"{mistake.message} Its values are missing. `orchestrate resume` can change outputs."
