"""The parts of a folder that its plots draw on, in amounts that do not grow with the replications."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from engines.errors import suggest
from orchestrator.errors import ExperimentError
from orchestrator.features import asked
from orchestrator.features.conclusions import estimates, is_answered, picks
from orchestrator.store.folder import Folder
from orchestrator.summary.estimates import series_facts
from orchestrator.summary.formatting import name_column

MAX_OUTPUTS, MAX_POINTS, MAX_ROWS = 6, 5, 200_000
# Drawing takes time for each panel and each name on an axis, so these bound what a report costs.
MAX_OVERVIEW, MAX_NAMED, MAX_NAMED_DOTS = 24, 60, 600


class PlotData:
    """What a plot function is given.

    `estimates` has a row for each design, output and time, and `labels` names the columns that tell the designs apart.
    Where scenarios have names, `name` is their column, and `labels` lacks the parameters that a name implies.
    `overview` are the final outputs for the plot of means, `outputs` the first few of them, which the other plots
    show, and `finals` the rows of those few. `chosen` outputs replace the experiment's, in their own order.
    """

    def __init__(self, folder: Folder, summary: pa.Table, chosen: Sequence[str] | None = None) -> None:
        self.folder = folder
        self.features = asked(folder.config)
        self.series_facts = series_facts(summary)
        table, labels = estimates(folder, summary)
        self.labels = [*labels, "engine"] if len(folder.engines) > 1 else labels
        kept = [name for name in table.column_names if "." not in name or name in labels]
        self.estimates = table.select(kept).to_pandas()
        for column in ("mean", "ci_low", "ci_high"):
            self.estimates[column] = self.estimates[column].where(self.estimates[column].abs() < 1e300)
        self._chosen = self._checked(chosen)
        if self._chosen:
            self.estimates = self.estimates[self.estimates["output"].isin(self._chosen)]
        self.name = name_column(self.labels)
        n_named = self._label_by_name(self.name) if self.name else 0
        if not n_named:
            self.name = None

        self.all_finals = self.estimates[self.estimates["time"].isna()]
        names = self.all_finals.dropna(subset="mean")["output"].unique().tolist()
        self.main_output = next(filter(None, (each.main_output(folder.config) for each in self.features)), None)
        self._names = sorted(names, key=self._chosen.index if self._chosen else lambda name: name != self.main_output)
        self.overview: list[str] = self._names[: min(MAX_OVERVIEW, MAX_NAMED_DOTS // max(n_named, 1))]
        self.outputs: list[str] = self._names[:MAX_OUTPUTS]
        self.finals = self.all_finals[self.all_finals["output"].isin(self.outputs)]

    def _checked(self, chosen: Sequence[str] | None) -> list[str]:
        """The chosen outputs, each once. One that the experiment lacks is an error."""
        names = list(dict.fromkeys([chosen] if isinstance(chosen, str) else chosen or ()))
        known = self.estimates["output"].unique().tolist() if names else []
        for name in names:
            if name not in known:
                raise ExperimentError(f"There is no output '{name}' to plot. {suggest(str(name), known, 'outputs')}")
        return names

    def _label_by_name(self, name: str) -> int:
        """Drops the labels that follow from a scenario's name, and returns the number of designs to list by name.

        It does nothing, and returns 0, if the names are too many to read or are a numeric parameter.
        """
        designs = self.estimates.drop_duplicates(["point", "engine"])
        is_quantity = name.startswith("params.") and designs[name].dtype.kind in "iuf"
        if is_quantity or not 0 < designs[name].map(str).nunique() <= MAX_NAMED:
            return 0
        n_values = designs[self.labels].map(str).groupby(name).nunique().max()
        self.labels = [name, *(key for key in self.labels if key != name and n_values[key] > 1)]
        return min(len(designs), MAX_NAMED)

    def first_outputs(self, rows: pd.DataFrame) -> list[str]:
        """The few outputs to plot from a table of series or of a feature's answers."""
        names = rows["output"].unique().tolist()
        return ([name for name in self._chosen if name in names] if self._chosen else names)[:MAX_OUTPUTS]

    def omission(self) -> str:
        """Which outputs the plots leave out, if any, and how to see those."""
        n_series = self.estimates["output"][self.estimates["time"].notna()].nunique()
        sentences = []
        if len(self._names) > MAX_OUTPUTS:
            share = "all" if self.overview == self._names else f"the first {len(self.overview)} of"
            sentences.append(
                f"The plot of means shows {share} {len(self._names):,} outputs, and the others the first {MAX_OUTPUTS}."
            )
        if n_series > MAX_OUTPUTS:
            sentences.append(f"The first {MAX_OUTPUTS} of {n_series:,} series are plotted.")
        if sentences:
            sentences.append("Choose others with the key `outputs`, or with load(FOLDER).plots(outputs=[...]).")
        return " ".join(sentences)

    def answer(self, name: str) -> pd.DataFrame | None:
        """A feature's table, or None if this experiment does not have it."""
        return self.folder.read(f"{name}.parquet").to_pandas() if is_answered(self.folder, name) else None

    @cached_property
    def shown_points(self) -> list[int]:
        """For plots with a line for each point: those that a feature picked, or else a spread of them."""
        most = max(MAX_POINTS // len(self.folder.engines), 1)
        if picked := picks(self.folder):
            return picked[:most]
        points = self.estimates["point"].unique()
        if not len(points):
            return []
        places = np.linspace(0, len(points) - 1, most).round().astype(int)
        return points[np.unique(places)].tolist()

    @cached_property
    def expected(self) -> pd.DataFrame:
        """The series that a feature expects at the points shown."""
        columns = ["point", "output", "time", "expected"]
        for feature in self.features:
            if (table := feature.expected(self.folder)) is not None:
                rows = table.select(columns).to_pandas()
                rows = rows[rows["time"].notna() & rows["point"].isin(self.shown_points)]
                return rows.drop_duplicates().sort_values("time")
        return pd.DataFrame(columns=columns)

    def parts(self, table: str) -> Iterator[pd.DataFrame]:
        """The rows of the points shown, from each stored part that has some, until each point has plenty."""
        counts = dict.fromkeys(self.shown_points, 0)
        for entry in self.folder.entries:
            wanted = [
                point
                for point, count in counts.items()
                if count < MAX_ROWS and any(first <= point < stop for first, stop, *_ in entry["done"])
            ]
            if wanted and table in entry["files"]:
                part = self.folder.part(entry, table)
                rows = part.filter(pc.is_in(part["point"], pa.array(wanted, pa.int64()))).to_pandas()
                yield rows
                if table != "distribution":  # Part of a distribution is no sample of it.
                    for point, count in rows["point"].value_counts().items():
                        counts[point] += count
