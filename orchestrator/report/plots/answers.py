"""Plots of the answers to an experiment's questions, and of its speed."""

import numpy as np

from engines.analysis.rational import curve_from_text
from orchestrator.report import charts
from orchestrator.report.charts import Plot, caption, names_of, panels
from orchestrator.report.plot_data import MAX_NAMED, PlotData
from orchestrator.report.plots import sweeps
from orchestrator.store.stored_texts import stored_texts
from orchestrator.summary.blocks import speedup as speedup_text
from orchestrator.summary.performance import performance_table


def search(view: PlotData) -> Plot | None:
    """The leading design's estimate at each step, and the picks on fresh streams."""
    steps, best = view.answer("trajectory"), view.answer("best")
    if steps is None or best is None or not view.outputs:
        return None
    plot, (path, picks) = panels(2, height=3)
    steps, best = charts.thinned(steps), best[:10]
    path.step(steps["step"], steps["value"], where="post", marker="o" if len(steps) < 30 else "", ms=3.5)
    path.set(title=caption(f"{view.main_output or view.outputs[0]} of the leader"), xlabel="step")
    charts.whole_ticks(path.xaxis, steps["step"])
    names = names_of(best, view.labels)
    charts.dots(picks, best, names, list(dict.fromkeys(names)))
    picks.set_title("the picks, on fresh streams")
    return plot


def differences(view: PlotData) -> Plot | None:
    """Each point less its reference, with joint intervals."""
    if (rows := view.answer("differences")) is None or rows.empty:
        return None
    plot = sweeps.listed(rows, view.first_outputs(rows), view.labels, MAX_NAMED if view.name else sweeps.MAX_LISTED)
    for panel in plot.axes if plot else ():
        panel.axvline(0, color="0.4", lw=0.8)
    return plot


def sobol(view: PlotData) -> Plot | None:
    """The share of each output's variance that each parameter explains, alone and in all."""
    if (rows := view.answer("sobol")) is None or rows.empty:
        return None
    stacked = rows.loc[rows.index.repeat(2)].assign(kind=["first", "total"] * len(rows))
    for column, ending in {"mean": "", "ci_low": "_low", "ci_high": "_high"}.items():
        stacked[column] = rows[[f"first{ending}", f"total{ending}"]].to_numpy().ravel()
    return sweeps.listed(stacked, view.first_outputs(rows), ["parameter", "kind"])


def predictions(view: PlotData) -> Plot | None:
    """The upstream values, and the predictions with their hold-out errors."""
    if (rows := view.answer("predictions")) is None:
        return None
    texts = stored_texts(view.folder, "curve")
    size = next(name for name in reversed(rows.columns) if "." in name)
    plot, (panel,) = panels(1, height=3.2)
    curves = rows.groupby(np.array([texts[point] for point in rows["point"]], object), sort=False)
    others = [key for key in view.labels if key != size]
    for colour, (text, own) in zip(charts.COLOURS, curves, strict=False):
        known, reach = curve_from_text(text), own["holdout_error"] + own["ci_high"] - own["value"]
        panel.plot(
            known.sizes, known.values, "o-", ms=3.5, lw=1, color=colour, label=caption(names_of(own[:1], others)[0])
        )
        panel.errorbar(own[size], own["value"], reach.where(np.isfinite(reach)), fmt="D", ms=5, mfc="w", color=colour)
    if known.sizes[0] > 0 and rows[size].min() > 0 and rows[size].max() > 5 * known.sizes[-1]:
        charts.logarithmic(panel, "x")
    panel.plot([], [], "D", mfc="w", color="0.3", label="predicted")
    panel.set(title=caption(rows["output"][0]), xlabel=caption(size.removeprefix("config.")))
    charts.add_legend(plot)
    return plot


def speedup(view: PlotData) -> Plot | None:
    """Each engine's speed over the conventional one's."""
    rows = [row for row in performance_table(view.folder).to_pylist() if row["speedup"]]
    if all(row["speedup"] == 1 for row in rows):
        return None
    plot, (panel,) = panels(1, height=0.5 + 0.35 * len(rows))
    powers = np.log10(np.minimum([row["speedup"] for row in rows], 1e290))  # A log axis overflows near these.
    bars = panel.barh([row["engine"] for row in rows], powers, 0.6)
    panel.bar_label(bars, list(map(speedup_text, rows)), padding=4)
    panel.invert_yaxis()
    panel.margins(x=0.4)
    charts.whole_ticks(panel.xaxis, [0])
    panel.xaxis.set_major_formatter(lambda power, _: f"{10.0 ** min(power, 300):,.6g}x" if power % 1 == 0 else "")
    return plot
