"""Draws estimates on Matplotlib axes. Rows have `mean`, `ci_low` and `ci_high`."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num, num2date
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from engines.modelling.times import DATES
from orchestrator.common.progress import printable
from orchestrator.summary.formatting import NAMES, format_value, number, strip_prefix

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")  # Okabe and Ito's
MAX_BARS, MAX_DRAWN, MAX_TICKS = 40, 3000, 12
STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # A name such as "cost ($)" is plain text.
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titley": 1.03,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": f"cycler(color={[each[1:] for each in COLOURS]})",
    "legend.frameon": False,
}


@contextmanager
def styled() -> Iterator[None]:
    """Applies the report's style, without changing the caller's own Matplotlib settings."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Such as for letters that the font lacks.
        yield


class Plot(Figure):
    """A figure that shows itself in a notebook, without pyplot."""

    def png(self) -> bytes:
        buffer = io.BytesIO()
        with styled():  # `savefig` would draw it twice.
            FigureCanvasAgg(self).print_png(buffer, pil_kwargs={"compress_level": 3})
        return buffer.getvalue()

    _repr_png_ = png


def panels(count: int, columns: int = 3, height: float = 2.7, **options: Any) -> tuple[Plot, list[Axes]]:
    """A figure with `count` axes in up to `columns` columns. `options` go to `subplots`."""
    columns = 2 if count == 4 and columns == 3 else min(columns, count)
    rows = math.ceil(count / columns)
    plot = Plot(figsize=(7 if count == 1 else 10, rows * height + 0.5), dpi=110, layout="constrained")
    axes = plot.subplots(rows, columns, squeeze=False, **options).ravel().tolist()
    for spare in axes[count:]:
        spare.remove()
    return plot, axes[:count]


def load_fonts() -> None:
    """Draws a tiny plot, since the first one in a process also pays for finding and reading the fonts."""
    with styled():
        plot, (axes,) = panels(1, height=0.5)
        axes.set(title="title", xticks=[0], yticks=[])
    plot.png()


def caption(text: Any, width: int = 44) -> str:
    """A name made fit to draw: cut to two lines of `width` characters."""
    return textwrap.fill(printable(format_value(text, 2 * width)), width)


def add_legend(plot: Plot) -> None:
    """One legend below all the panels, with each label once."""
    entries = {line.get_label(): line for axes in plot.axes for line in (*axes.lines, *axes.patches)}
    entries = {text: line for text, line in entries.items() if text and not str(text).startswith("_")}
    if entries:
        columns = max(int(11 * plot.get_figwidth() / (max(len(str(text)) for text in entries) + 7)), 1)
        plot.legend(list(entries.values()), list(map(str, entries)), loc="outside lower center", ncols=columns)


def names_of(rows: pd.DataFrame, labels: Sequence[str]) -> list[str]:
    """Each row in a few words, such as doctors=3. A scenario's name stands alone, and whole."""

    def part(key: str, value: Any) -> str:
        if strip_prefix(key) in NAMES and (isinstance(value, str) or pd.isna(value) is True):
            return value if isinstance(value, str) else "(no name)"
        text = format_value(value.tolist() if isinstance(value, np.ndarray) else value, 24)
        return f"{strip_prefix(key)}={text}" if strip_prefix(key) else text

    return [" ".join(map(part, labels, each)) for each in rows[list(labels)].to_numpy(object)]


def thinned(rows: pd.DataFrame) -> pd.DataFrame:
    """At most MAX_DRAWN of the rows, evenly spread, with the first and the last."""
    return rows.iloc[np.unique(np.linspace(0, len(rows) - 1, MAX_DRAWN).astype(int))] if len(rows) else rows


def whole_ticks(axis: Any, values: Any) -> None:
    """Keeps the ticks at whole numbers, if all the values are whole."""
    if (np.asarray(values, float) % 1 == 0).all():
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def label_times(axes: Axes, units: Sequence[str]) -> None:
    """Names the unit of the horizontal axis, or shows its seconds since 1970 as dates."""
    if list(units) != [DATES]:
        axes.set_xlabel(f"time ({' or '.join(units)})" if units else "time")
        return
    first, last = (datetime.fromtimestamp(limit, UTC) for limit in axes.get_xlim())
    locator: Any = AutoDateLocator(UTC, minticks=3, maxticks=7)
    days = [day for day in locator.tick_values(first, last) if date2num(first) <= day <= date2num(last)]
    formatter: Any = ConciseDateFormatter(locator, UTC)
    axes.set_xticks([num2date(day, UTC).timestamp() for day in days], formatter.format_ticks(days))
    axes.set_xlabel(f"date {formatter.get_offset()}".strip())


def logarithmic(axes: Axes, name: str) -> None:
    """Matplotlib's own labels for this scale need the maths that STYLE turns off."""
    axes.set(**{f"{name}scale": "log"})
    getattr(axes, f"{name}axis").set_major_formatter("{x:g}")
    getattr(axes, f"{name}axis").set_minor_formatter("")


def _hollow_if_flagged(axes: Axes, x: Any, y: Any, rows: pd.DataFrame, colour: str) -> None:
    """Marks the estimates whose intervals are doubtful."""
    if "flag" in rows and (doubtful := (rows["flag"].notna() & rows["ci_low"].notna()).to_numpy()).any():
        axes.scatter(np.asarray(x)[doubtful], np.asarray(y)[doubtful], 22, "white", edgecolors=colour, zorder=3)


def curve(axes: Axes, x: Any, rows: pd.DataFrame, label: str = "", colour: int = 0, marks: bool = True) -> None:
    """With bars for a few intervals, and a band for many."""
    rows, color = thinned(rows.assign(_x=x).sort_values("_x")), f"C{colour}"
    has_marks = marks and len(rows) <= MAX_BARS
    axes.plot(rows["_x"], rows["mean"], marker="o" if has_marks else "", ms=3.5, lw=1.2, label=label, color=color)
    if has_marks:
        axes.vlines(rows["_x"], rows["ci_low"], rows["ci_high"], lw=1.2, color=color)
        _hollow_if_flagged(axes, rows["_x"], rows["mean"], rows, color)
    else:
        axes.fill_between(rows["_x"], rows["ci_low"], rows["ci_high"], alpha=0.25, lw=0, color=color)
    whole_ticks(axes.xaxis, rows["_x"])


def dots(axes: Axes, rows: pd.DataFrame, names: Sequence[str], order: Sequence[str]) -> None:
    """A line for each name in `order`, from the top."""
    places = [order.index(name) for name in names]
    axes.hlines(places, rows["ci_low"], rows["ci_high"], color=COLOURS[0], lw=1.5)
    axes.plot(rows["mean"], places, "o", ms=4.5)
    _hollow_if_flagged(axes, rows["mean"], places, rows, COLOURS[0])
    axes.set_yticks(range(len(order)), [caption(name, 60) for name in order])
    axes.set_ylim(len(order) - 0.5, -0.5)
    axes.grid(axis="y", color="0.92")
    axes.locator_params(axis="x", nbins=4)


def heat_map(axes: Axes, table: pd.DataFrame) -> None:
    """A cell for each value of the table. A small table has its numbers written in."""
    image = axes.imshow(table.to_numpy(float), origin="lower", aspect="auto", interpolation="nearest", cmap="viridis")
    for axis, index in ((axes.xaxis, table.columns), (axes.yaxis, table.index)):
        ticks = range(0, len(index), math.ceil(len(index) / (MAX_TICKS if axis is axes.yaxis else MAX_TICKS // 2)))
        axis.set_ticks(
            ticks, [f"{index[i]:.4g}" if isinstance(index[i], float) else format_value(index[i], 12) for i in ticks]
        )
        axis.set_label_text(caption(strip_prefix(str(index.name))))
    if max(table.shape) <= 6:
        for (row, column), value in np.ndenumerate(table.to_numpy(float)):
            colour = "black" if np.asarray(image.norm(value)) > 0.6 else "white"
            axes.text(column, row, number(value, 3), ha="center", va="center", color=colour, size=8)
    axes.figure.colorbar(image, ax=axes)
