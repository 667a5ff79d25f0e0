"""The plot of a Pareto front."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.transforms import Bbox

from engines.analysis.pareto import DOMINATED, FRONT, INSEPARABLE
from orchestrator.report import charts
from orchestrator.report.charts import COLOURS, Plot, caption, names_of, panels
from orchestrator.report.plot_data import PlotData
from orchestrator.summary.formatting import format_value, strip_prefix

MAX_PANELS, MAX_NAMES, MAX_INTERVALS = 12, 40, 300
MARKS: dict[str, dict[str, Any]] = {  # from the back
    DOMINATED: {"label": "dominated", "color": "0.68", "marker": "o", "ms": 3},
    INSEPARABLE: {"label": "inseparable by noise", "color": COLOURS[4], "marker": "D", "ms": 4},
    FRONT: {"label": "estimated front", "color": COLOURS[0], "marker": "o", "ms": 5},
}
# Where a name may stand: its offset in points, and its horizontal and vertical alignment.
PLACES = [
    ((-3, -3), "right", "top"),
    ((3, 3), "left", "bottom"),
    ((3, -3), "left", "top"),
    ((-3, 3), "right", "bottom"),
    ((-5, 0), "right", "center"),
    ((5, 0), "left", "center"),
]
AT_ENDS = {"ci_low": ((0, -2), "center", "top"), "ci_high": ((0, 2), "center", "bottom")}  # of its upright interval


def pareto(view: PlotData) -> Plot | None:
    """The estimated Pareto front with its intervals, the designs that noise cannot separate from it, and the rest."""
    rows, objective = view.answer("pareto"), view.folder.config.objective
    if rows is None or objective is None or not (rows["status"] == FRONT).any():
        return None
    goals = {str(each.output): each.goal for each in objective.several}
    engines = rows["engine"].unique().tolist()
    views = [(engine, pair) for pair in itertools.combinations(goals, 2) for engine in engines][:MAX_PANELS]
    plot, all_axes = panels(len(views), height=4.2 if len(views) == 1 else 3.2)

    for axes, (engine, pair) in zip(all_axes, views, strict=True):
        own = rows[rows["engine"] == engine]
        _draw_designs(axes, own, *pair)
        if len(goals) == 2:  # With more, a pair's panel shows the front only in projection.
            _draw_steps(axes, own, *pair)
        for axis, name in zip((axes.xaxis, axes.yaxis), pair, strict=True):
            axis.set_label_text(f"{caption(name, 30)} ({'more' if goals[name] == 'max' else 'less'} is better)")
            charts.whole_ticks(axis, own[f"{name}.mean"].dropna())
        axes.locator_params(nbins=8 if len(views) == 1 else 5)
        axes.margins(0.09)
        axes.set_title(engine if len(view.folder.engines) > 1 else "")
    charts.add_legend(plot)
    labels = [label for label in view.labels if label != "engine"]
    if len(labels) > 1:
        plot.suptitle(caption(f"Designs are named by {', '.join(map(strip_prefix, labels))}", 90), size=9)

    FigureCanvasAgg(plot)
    plot.draw_without_rendering()  # Room for names is known only once the panels have their sizes.
    for axes, (engine, pair) in zip(all_axes, views, strict=True):
        _name_designs(axes, rows[(rows["engine"] == engine) & rows["status"].isin(MARKS)], labels, *pair)
    return plot


def _draw_designs(axes: Axes, rows: pd.DataFrame, x: str, y: str) -> None:
    """A design that may be infeasible is hollow."""
    for status, mark in MARKS.items():
        own = charts.thinned(rows[rows["status"] == status])
        if own.empty:
            continue
        if status != DOMINATED and len(own) <= MAX_INTERVALS:
            axes.hlines(own[f"{y}.mean"], own[f"{x}.ci_low"], own[f"{x}.ci_high"], color=mark["color"], lw=1)
            axes.vlines(own[f"{x}.mean"], own[f"{y}.ci_low"], own[f"{y}.ci_high"], color=mark["color"], lw=1)
        axes.plot(own[f"{x}.mean"], own[f"{y}.mean"], ls="", **mark)
        if "feasible" in own and len(undecided := own[own["feasible"].isna()]):
            hollow = mark | {"label": "", "mfc": "white"}
            axes.plot(undecided[f"{x}.mean"], undecided[f"{y}.mean"], ls="", **hollow)
            axes.plot([], [], "o", color="0.3", mfc="white", ms=5, label="may be infeasible")


def _draw_steps(axes: Axes, rows: pd.DataFrame, x: str, y: str) -> None:
    """The edge of what the front dominates. Its rows run from the best in `x` to the best in `y`."""
    front = rows[rows["status"] == FRONT]
    if "feasible" in front:
        front = front[front["feasible"].notna()]
    axes.step(front[f"{x}.mean"], front[f"{y}.mean"], where="post", color=COLOURS[0], lw=0.8, alpha=0.35, zorder=1)


def _name_designs(axes: Axes, rows: pd.DataFrame, labels: list[str], x: str, y: str) -> None:
    """Names the designs in the table's order, wherever a name covers no other name, mark or interval.

    Among many designs, the dominated are neither named nor avoided.
    """
    if len(rows) > MAX_NAMES:
        rows = rows[rows["status"] != DOMINATED]
    spots = rows[[f"{x}.mean", f"{y}.mean"]].to_numpy(float)
    marks = [Bbox([pixel, pixel]).padded(2) for pixel in axes.transData.transform(spots)]
    intervals = [ends for lines in axes.collections for ends in lines.get_segments()]  # type: ignore[attr-defined]
    taken = marks + [Bbox(axes.transData.transform(ends)) for ends in intervals if len(ends) == 2]

    chosen = np.unique(np.linspace(0, len(rows) - 1, min(len(rows), MAX_NAMES)).round().astype(int))
    for place, name in zip(chosen, _short_names(rows.iloc[chosen], labels), strict=True):
        colour = "0.5" if rows["status"].iloc[place] == DOMINATED else "0.15"
        text = axes.annotate(caption(name, 32), spots[place], (0, 0), textcoords="offset points", size=7, color=colour)
        text.set_in_layout(False)
        across, row = spots[place][0], rows.iloc[place]
        places = [(spots[place], each) for each in PLACES]
        places += [((across, row[f"{y}.{end}"]), each) for end, each in AT_ENDS.items() if pd.notna(row[f"{y}.{end}"])]
        for anchor, (offset, horizontal, vertical) in places:
            text.xy = anchor
            text.set(position=offset, ha=horizontal, va=vertical)
            box = text.get_window_extent().padded(1)
            if axes.bbox.count_contains(box.corners()) == 4 and not box.count_overlaps(taken):
                taken.append(box)
                break
        else:
            text.remove()


def _short_names(rows: pd.DataFrame, labels: list[str]) -> list[str]:
    """With several labels only their values fit, and the title says what they are."""
    if len(labels) < 2:
        return names_of(rows, labels)
    cells = rows[labels].to_numpy(object)
    return [", ".join(format_value(np.asarray(cell).tolist(), 24) for cell in row) for row in cells]
