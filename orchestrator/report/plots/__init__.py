"""The plots that fit an experiment, in the order that the report shows them.

A plot is a function of a `PlotData` that returns None where it does not fit. Its name is its heading and its file's
name, and its docstring is its caption.
"""

from collections.abc import Callable, Iterable

from orchestrator.report.charts import Plot, styled
from orchestrator.report.plot_data import PlotData
from orchestrator.report.plots import adaptive, answers, front, replications, sweeps

PLOTS: dict[str, Callable[[PlotData], Plot | None]] = {
    each.__name__: each
    for each in (
        answers.search,
        adaptive.designs_tried,
        front.pareto,
        answers.differences,
        answers.sobol,
        answers.predictions,
        sweeps.outputs,
        sweeps.heat_map,
        sweeps.series,
        replications.schedule,
        replications.distributions,
        answers.speedup,
    )
}


def draw(view: PlotData, names: Iterable[str] = PLOTS) -> dict[str, Plot]:
    """Those of the named plots that fit, and that no feature of the experiment omits."""
    omitted = {name for feature in view.features for name in feature.omitted_plots}
    with styled():
        plots = {name: PLOTS[name](view) for name in names if name not in omitted}
    return {name: plot for name, plot in plots.items() if plot}
