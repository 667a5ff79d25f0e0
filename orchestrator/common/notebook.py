"""Notes, progress and errors as a Jupyter notebook shows them.

It uses only the kernel's display messages, which every front end understands, and so needs no widgets.
"""

import logging
import sys
import warnings
from functools import partial
from html import escape
from importlib import import_module
from typing import Any

# The colours are the front end's own, so that a dark theme works too.
NOTE_STYLE = "white-space: pre-wrap; overflow-wrap: anywhere; border-left: 3px solid #8a96a3; padding-left: 8px"
BAR_STYLE = "width: 20em; max-width: 50%; vertical-align: middle; margin-right: 1em"


def is_in_notebook() -> bool:
    """Whether this process is a Jupyter kernel. It imports nothing to find out."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    return getattr(shell, "kernel", None) is not None


def silence_widget_advice() -> None:
    """Importing Ray in a notebook advises twice to install ipywidgets, for displays that we never show."""
    if is_in_notebook():
        warnings.filterwarnings("ignore", "IProgress not found", module="tqdm")
        logging.getLogger("ray.widgets.util").setLevel(logging.WARNING)


def _display(content: dict[str, str], **options: Any) -> Any:
    return import_module("IPython.display").display(content, raw=True, **options)  # The kernel has loaded it.


def show_note(text: str) -> None:
    """Shows a note as a paragraph. On standard error, it would have the red background of a fault."""
    # The classes keep MathJax from reading what stands between two dollar signs as a formula.
    html = f'<div class="tex2jax_ignore mathjax_ignore" style="{NOTE_STYLE}">{escape(text)}</div>'
    _display({"text/plain": text, "text/html": html})


def shorten_traceback(error: BaseException, line: str) -> None:
    """Has IPython show only this line for the error, without our frames. `%debug` still reaches those."""
    vars(error)["_render_traceback_"] = partial(list, [line])  # Unlike a lambda, this can be pickled with the error.


class NotebookBar:
    """One output of the running cell, which is redrawn in place."""

    def __init__(self) -> None:
        self._handle: Any = None

    def draw(self, share: float, text: str) -> None:
        """Shows a bar that is filled to this share, and the text beside it."""
        html = f'<div><progress value="{share:.3f}" style="{BAR_STYLE}"></progress>{escape(text)}</div>'
        content = {"text/plain": text, "text/html": html}
        if self._handle is None:
            self._handle = _display(content, display_id=True)
        else:
            self._handle.update(content, raw=True)

    def clear(self) -> None:
        """Empties the output, since a single one cannot be removed."""
        if self._handle is not None:
            self._handle.update({"text/plain": "", "text/html": ""}, raw=True)
            self._handle = None
