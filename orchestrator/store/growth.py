"""Adds points to a folder while a search runs, and knows the stored ones by their values.

A batch of points is stored before any of it is simulated: as a line of `points.jsonl`, and then in `points.parquet`.
So a kill at any moment leaves no result without its point. When the search ends, the lines move into `points.json`.

A resumed search repeats its choices, and finds their points here. If it chooses otherwise, it gets new points after
the stored ones, whose numbers and results stay as they are.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from engines.errors import ModelError, brief
from engines.search.problem import REFUSED
from orchestrator.config.packaged import BOUNDS
from orchestrator.config.settings import Settings
from orchestrator.errors import ExperimentError, RunStopped
from orchestrator.experiment.experiment import Experiment
from orchestrator.experiment.parts import Builder, Refused
from orchestrator.experiment.points import Point, fill_defaults, with_parts_shown, with_settings
from orchestrator.loading.encoding import SIMPLE, canonical
from orchestrator.store.definition import PointLog, save_points
from orchestrator.store.folder import Folder
from orchestrator.store.resume import SAMPLING
from orchestrator.store.writer import Writer


def continued(joined: Experiment, asked: Settings, folder: Folder) -> Experiment:
    """A search that `extend` has joined to its folder, with the same settings and columns at every point."""
    assert joined.space is not None
    if len({_sampling(each) for each in {point.settings for point in joined.points}}) > 1:
        raise ExperimentError(
            f"Cannot continue {folder.path} with search=adaptive: its points differ in more than their parameters. "
            "Choose a new output folder."
        )
    engines = {
        name: {**options, **{key: value for key, value in asked.engines.get(name, {}).items() if key in BOUNDS}}
        for name, options in joined.points[0].settings.engines.items()
    }
    settings = dataclasses.replace(asked, engines=engines)
    points = with_settings(joined.points, lambda _: settings)
    points = with_parts_shown(points, Builder(joined.model), joined.space.parts)
    # The stored points may name parameters that are now left at their defaults.
    base = fill_defaults([Point(joined.space.base, {}, settings), points[0]], joined.model)[0].params
    return dataclasses.replace(joined, points=points, space=dataclasses.replace(joined.space, base=base))


def _sampling(settings: Settings) -> str:
    """All of the settings that bear on a replication's result."""
    options = {name: {key: each[key] for key in each.keys() - BOUNDS} for name, each in settings.engines.items()}
    return canonical([options, *(getattr(settings, key) for key in SAMPLING)])


class Growth:
    """The points of one pass of a search. It changes `experiment.points` in place."""

    def __init__(self, experiment: Experiment, writer: Writer, engine: str) -> None:
        assert experiment.space is not None
        self._experiment, self._space, self._path = experiment, experiment.space, writer.path
        self._builder = Builder(experiment.model)
        self._settings = experiment.points[0].settings
        self._texts: dict[int, tuple[Any, str]] = {}
        self._log: PointLog | None = None
        self.refusals: list[str] = []  # the reason for each design that a parameter's class refused
        self._restore_modules()
        # After the last point with work come only probes, and designs whose results a check has discarded. They are
        # dropped, so that the numbering does not depend on when the run was stopped or checked.
        simulated = np.flatnonzero(writer.coverage[engine].counts(len(experiment.points)))
        last = max([-1, *simulated[-1:].tolist(), *writer.checkpointed(engine)])
        self._points = experiment.points[: last + 1]
        self._numbers: dict[tuple[tuple[str, str], ...], int] = {}
        for number, point in enumerate(self._points):
            self._numbers.setdefault(self._identity(point), number)

    def add(self, designs: Sequence[Mapping[str, Any]]) -> list[int]:
        """The number of each design's point. Those that are new are stored first. A refused one has no point."""
        self._restore_modules()
        first, numbers = len(self._points), []
        for point in map(self._point, designs):
            if point is None:
                numbers.append(REFUSED)
                continue
            number = self._numbers.setdefault(self._identity(point), len(self._points))
            if number == len(self._points):
                self._points.append(point)
            numbers.append(number)
        if not self._points:
            return numbers
        if self._log is None:
            self._experiment.points[:] = self._points
            self._log = PointLog(self._experiment, self._path)
        elif new := self._points[first:]:
            self._experiment.points += new
            self._log.append(new)
        return numbers

    def finish(self) -> None:
        """Leaves the points in the files that any experiment has."""
        self._restore_modules()
        save_points(self._experiment, self._path)

    def _restore_modules(self) -> None:
        """Objects are compared and pickled by their classes' names, which a variant with other constants takes over."""
        if editor := self._experiment.model.editor:
            editor.restore()

    def _point(self, design: Mapping[str, Any]) -> Point | None:
        try:
            return self._space.point(design, self._builder, self._settings)
        except Refused as error:
            self.refusals.append(str(error))
            return None
        except (ExperimentError, ModelError) as error:
            ranged = brief({name: design[name] for name in self._space.ranges})
            raise RunStopped(
                f"The search reached {ranged}, which the model does not take: {str(error).rstrip('.')}. "
                f"Narrow search.ranges, and run again with output={self._path} to keep the work so far."
            ) from None

    def _identity(self, point: Point) -> tuple[tuple[str, str], ...]:
        return tuple((name, self._text(point.params[name])) for name in sorted(point.params))

    def _text(self, value: Any) -> str:
        """A value's canonical text. That of a large one, which many points share, is worked out once."""
        if type(value) in SIMPLE and type(value) is not str:
            return canonical(value)
        if id(value) not in self._texts:  # The value is kept, so that its id is not reused.
            self._texts[id(value)] = value, canonical(value)
        return self._texts[id(value)][1]
