"""Draws the report's plots as PNG images. Matplotlib and pandas are imported only when something is drawn."""

from typing import NamedTuple

import pyarrow as pa

from engines.gc import collection_paused
from orchestrator.store.folder import Folder


class Picture(NamedTuple):
    name: str
    caption: str
    png: bytes


class Pictures(NamedTuple):
    """The plots that fit a folder, a warning for each that failed, and a remark on any outputs left out."""

    drawn: list[Picture]
    warnings: list[str]
    omitted: str


def draw_pictures(folder: Folder, summary: pa.Table, most: int | None = None) -> Pictures:
    """Draws every plot that fits, or the first `most` of them."""
    with collection_paused():
        from orchestrator.report.plot_data import PlotData
        from orchestrator.report.plots import PLOTS, draw

    view = PlotData(folder, summary)
    pictures = Pictures([], [], view.omission())
    for name in PLOTS if len(summary) else ():
        try:
            for plot in draw(view, [name]).values():
                pictures.drawn.append(Picture(name, PLOTS[name].__doc__ or "", plot.png()))
        except Exception as error:  # Values that Matplotlib cannot lay out must not cost the run its report.
            pictures.warnings.append(f"The report leaves out the plot '{name}' ({type(error).__name__}: {error}).")
        if len(pictures.drawn) == most:
            break
    return pictures
