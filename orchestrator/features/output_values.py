"""The values of outputs and expressions, for code that decides what to run, or judges a finished run."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from engines.errors import suggest
from orchestrator.common import arrow
from orchestrator.config.outputs import has_expressions
from orchestrator.errors import ExperimentError
from orchestrator.execution.scheduler import Scheduler
from orchestrator.experiment.points import Point
from orchestrator.features.output_checks import explained, refuse, stored_mistakes, try_first
from orchestrator.features.parameter_values import parameter_table
from orchestrator.store.folder import PARAMETERS, Folder
from orchestrator.store.outputs.binding import STORED, Mistake
from orchestrator.store.outputs.evaluation import Evaluator
from orchestrator.store.outputs.view import View, shown_view, view_of_texts
from orchestrator.store.writer import parquet_bytes, write_bytes


def _commits(folder: Folder, engine: str, view: View) -> Iterator[dict[str, pa.Table]]:
    """The tables that a view needs, one commit at a time."""
    kinds = view.kinds
    return (folder.stored_tables(entry, kinds) for entry in folder.entries_of(engine))


def stored_values(folder: Folder, engine: str, text: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, replications and values of an output or an expression, in that order, with NaN for a missing value.

    An exact engine has one mean for each point. Any parameters must be among those that the config mentions.
    """
    view = view_of_texts(folder.config, folder.catalogue(engine), folder.parameter_values, {text: "output"})
    is_exact = not folder.engine_traits(engine).replicated
    found = [each[text] for tables in _commits(folder, engine, view) if (each := view.values(tables, is_exact))]
    if found and not has_expressions(folder.config):  # Otherwise the feature has judged the mistakes, and warns.
        refuse(view.mistakes)
    cells = np.concatenate([np.empty(0, np.int64), *(cells for cells, _ in found)])
    values = np.concatenate([np.empty(0), *(values for _, values in found)])
    order = np.argsort(cells)
    return cells[order] >> 32, cells[order] & 0xFFFFFFFF, values[order]


class Observer:
    """Runs replications and keeps some outputs' values. Stored ones are read back, and only the others simulated."""

    def __init__(
        self, scheduler: Scheduler, engine: str, key: str, output: str | None, also: Sequence[str] = ()
    ) -> None:
        """`output` and `also` are names of outputs, or expressions. `key` is the config's section that has `output`.

        With no `output`, the only one that the experiment shows is watched.
        """
        self.scheduler, self.engine, self.key = scheduler, engine, key
        self.output, self.also = output, list(also)
        self.exact = not scheduler.experiment.engine_class(engine).replicated
        self._values: dict[str, dict[int, float]] = {}  # by text, and then by point << 32 | replication
        self._points: list[Point] = []
        self._taken_as_parameters: set[str] = set()
        self._view = View(pa.table({}))
        self._is_checked = not has_expressions(scheduler.experiment.config)
        self._update_parameters()
        self._catalogue = Folder(scheduler.writer.path).catalogue(engine)
        self._rebind()

    def _update_parameters(self) -> None:
        """Follows the points, to which a search may add."""
        experiment = self.scheduler.experiment
        if len(experiment.points) == len(self._points) and experiment.points[-1] is self._points[-1]:
            return
        self._points = list(experiment.points)
        self._parameters = parameter_table(experiment, filter(None, [self.output, *self.also]))
        self._view.parameters = self._parameters
        if has_expressions(experiment.config):
            write_bytes(self.scheduler.writer.path / f"{PARAMETERS}.parquet", parquet_bytes(self._parameters))

    def _shown_numbers(self) -> list[str]:
        return list(shown_view(self.scheduler.experiment.config, self._catalogue, self._parameters).numbers)

    def _rebind(self) -> None:
        """If the outputs seen so far change what the texts mean, all stored values are read again."""
        if self.output is None and len(names := self._shown_numbers()) == 1:
            (self.output,) = names
        texts = dict.fromkeys(self.also, "constraints") | ({self.output: f"{self.key}.output"} if self.output else {})
        view = view_of_texts(self.scheduler.experiment.config, self._catalogue, self._parameters, texts)
        is_same = view.numbers == self._view.numbers
        view.mistakes += [each for each in self._view.mistakes if is_same and each.is_certain]
        self._view = view
        if not is_same:
            self._values = {text: {} for text in texts}
            for tables in _commits(Folder(self.scheduler.writer.path), self.engine, view):
                self._keep(tables)

    def _keep(self, tables: Mapping[str, pa.Table]) -> None:
        for text, (cells, values) in self._view.values(tables, self.exact).items():
            self._values[text].update(zip(cells.tolist(), values.tolist(), strict=True))

    def _see(self, tables: Mapping[str, pa.Table]) -> None:
        self._catalogue.add(tables)
        self._keep(tables)

    def run(self, wanted: Iterable[tuple[int, range]]) -> None:
        """Sees to it that these replications of these points are done."""
        wanted, writer = list(wanted), self.scheduler.writer
        self._update_parameters()
        before = repr(self._catalogue)
        writer.listener = self._see
        try:
            if not self._is_checked:
                try_first(self.scheduler, self.engine, wanted, self._stored_mistakes)
                self._is_checked = bool(writer.coverage[self.engine].count)
            self.scheduler.evaluate(self.engine, wanted, self.key)
        finally:
            writer.listener = None
        if not writer.coverage[self.engine].count:
            return
        if not self._catalogue.order:
            self._catalogue.order = Folder(writer.path).returned_order(self.engine)
        if repr(self._catalogue) != before:
            self._rebind()
        self._check()

    def _stored_mistakes(self) -> list[Mistake]:
        folder = Folder(self.scheduler.writer.path)
        return stored_mistakes(self.scheduler.experiment, folder, self.engine, self._parameters)

    def _check(self) -> None:
        experiment = self.scheduler.experiment
        is_plain_name = not has_expressions(experiment.config)
        is_unknown = any(f"'{self.output}'" in mistake.message for mistake in self._view.mistakes)
        if self.output is None or (is_plain_name and is_unknown):
            problem = f"'{self.output}' is no number that the model returns" if self.output else "is not set"
            names = [name for name in self._shown_numbers() if name != self.output]
            hint = suggest(self.output or "", names, "outputs")
            if self.output in self._catalogue.series:
                hint = f"It has many values in a replication. Reduce it, as in mean({self.output})."
            raise ExperimentError(f"{self.key}.output {problem}. {hint}")
        refuse(list(explained(self._view.mistakes, self._catalogue, experiment)))
        for text in self._taken_as_parameters:
            if not self._is_of_parameters(text):
                raise ExperimentError(
                    f"'{text}' is both an output and a parameter. Write outputs.{text} or params.{text}."
                )

    def values(self, points: Sequence[int], replications: range, which: str | None = None) -> np.ndarray:
        """A row for each point, with NaN for what failed or is missing. `which` is one of `also`, or else `output`."""
        known = self._values.get(which or self.output or "", {})
        numbers = np.array(replications) * (not self.exact)
        cells = np.array(points, np.int64)[:, None] << 32 | numbers
        return np.array([known.get(cell, np.nan) for cell in cells.ravel().tolist()]).reshape(cells.shape)

    def is_boolean(self, which: str | None = None) -> bool:
        """Whether the values are true or false: a condition, or an output that was returned as such."""
        return (which or self.output) in self._view.booleans

    def _is_of_parameters(self, text: str) -> bool:
        view = view_of_texts(self.scheduler.experiment.config, self._catalogue, self._parameters, {text: self.key})
        return not view.mistakes and not any(node.kind in STORED for node in view.numbers[text].walk())

    def known_values(self, which: str | None = None) -> np.ndarray | None:
        """The value at every point, if parameters alone decide it. Nothing is simulated."""
        self._update_parameters()
        if not (text := which or self.output) or not self._is_of_parameters(text):
            return None
        self._taken_as_parameters.add(text)  # The model may yet turn out to return an output of that name.
        points = arrow.from_numpy(np.arange(len(self._points)))
        rows = pa.table({"point": points, "replication": points})
        return Evaluator({"replications": rows}, self._parameters).numbers(self._view.numbers[text])
