"""The plot of where an adaptive search has looked."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from orchestrator.features.conclusions import picks
from orchestrator.report import charts
from orchestrator.report.charts import COLOURS, Plot, caption, panels
from orchestrator.report.plot_data import PlotData
from orchestrator.summary.formatting import format_value

MAX_PANELS, MAX_OUTPUTS = 12, 3
SMALLEST_DOT, LARGEST_DOT = 8, 70  # areas, in square points


def designs_tried(view: PlotData) -> Plot | None:
    """Each design's mean against each searched parameter, while the others vary too. Larger dots had more runs."""
    search = view.folder.config.search
    if search is None or not search.makes_points or not view.outputs:
        return None
    ranges = search.ranges or {}
    columns = {name: _column_of(name, view.folder.points.column_names) for name in (*ranges, *(search.choices or ()))}
    names = [name for name, column in columns.items() if column][:MAX_PANELS]
    if not names:
        return None
    outputs = view.outputs[: min(MAX_PANELS // len(names), MAX_OUTPUTS)]
    points = view.folder.points.select([columns[name] for name in names]).to_pandas()
    winner = (picks(view.folder) or [-1])[0]
    pairs = [(output, name) for output in outputs for name in names]
    plot, axes = panels(len(pairs), 3 if len(names) == 1 else min(len(names), 4), 2.7 if len(pairs) < 7 else 2.1)
    for panel, (output, name) in zip(axes, pairs, strict=True):
        rows = view.finals[view.finals["output"] == output].dropna(subset="mean")
        values = points[columns[name]].iloc[rows["point"]]
        is_numeric = name in ranges and values.dtype.kind in "iuf"
        _scatter(panel, values.to_numpy() if is_numeric else _categories(panel, values), rows, winner)
        panel.set(title=caption(output), xlabel=caption(name))
        if is_numeric and ranges[name]["log"] and (values > 0).all():
            charts.logarithmic(panel, "x")
        elif is_numeric:
            charts.whole_ticks(panel.xaxis, values)
        if 0 < 10 * rows["mean"].min() < rows["mean"].max():  # The worst designs would flatten the contenders.
            charts.logarithmic(panel, "y")
    charts.add_legend(plot)
    return plot


def _column_of(name: str, columns: list[str]) -> str | None:
    """A part of a parameter, or the file that one was read from, has a `config.` column."""
    return next((column for column in (f"config.{name}", f"params.{name}") if column in columns), None)


def _categories(panel: Axes, values: pd.Series) -> np.ndarray:
    """A place on the axis for each value, with a little spread so that the dots of one do not hide each other."""
    if values.dtype.kind in "iuf":
        places, distinct = pd.factorize(values, sort=True, use_na_sentinel=False)
    else:
        texts = [format_value(each.tolist() if isinstance(each, np.ndarray) else each, 1000) for each in values]
        places, distinct = pd.factorize(pd.Series(texts), sort=True)
    ticks = range(0, len(distinct), len(distinct) // charts.MAX_TICKS + 1)
    names = [caption(distinct.tolist()[place], 12) for place in ticks]
    panel.set_xticks(ticks, names, rotation=45 if sum(map(len, names)) > 30 else 0)
    panel.set_xlim(-0.5, max(len(distinct), 1) - 0.5)
    return places + np.random.default_rng(0).uniform(-0.15, 0.15, len(places))


def _scatter(panel: Axes, x: np.ndarray, rows: pd.DataFrame, winner: int) -> None:
    counts = rows["n"].fillna(0).to_numpy(float)
    shares = np.sqrt(counts / max(counts.max(initial=0), 1))
    areas = SMALLEST_DOT + (LARGEST_DOT - SMALLEST_DOT) * shares
    panel.scatter(x, rows["mean"], areas, COLOURS[0], alpha=0.45 if len(rows) < 500 else 0.2, linewidths=0)
    if (is_winner := (rows["point"] == winner).to_numpy()).any():
        panel.plot(x[is_winner], rows["mean"][is_winner], "*", ms=11, color=COLOURS[1], label="the first pick")
