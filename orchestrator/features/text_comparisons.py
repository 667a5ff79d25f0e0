"""Finds texts in expressions that look misspelt. `rule == 'FIFO'` is never true of `fifo`, and so gives a silent 0."""

import re
from collections.abc import Iterator
from difflib import get_close_matches

import pyarrow as pa

from orchestrator.common import arrow
from orchestrator.config.expressions import Node
from orchestrator.config.outputs import definitions_of, watched
from orchestrator.store.folder import Folder
from orchestrator.store.outputs.view import view_of_texts
from orchestrator.store.parts import TABLE

SIMILARITY = 0.75  # from which a text is taken for a slip; one that is less alike may just not have occurred


def misspelt_texts(folder: Folder, engine: str) -> Iterator[str]:
    """A warning for each compared text that never occurs, where a similar one does."""
    config = folder.config
    texts = dict.fromkeys(definitions_of(config), "outputs") | {each.text: each.key for each in watched(config)}
    view = view_of_texts(config, folder.catalogue(engine), folder.parameter_values, texts)
    comparisons = dict.fromkeys(each for tree in view.numbers.values() for each in _comparisons(tree))
    for subject, text in comparisons:
        seen = _texts_seen(folder, engine, subject)
        if text not in seen and (similar := _similar(text, seen)):
            name = ".".join(subject.value) if subject.kind == "column" else subject.value
            yield f"{name} is compared with {text!r}, which it never is. Did you mean {similar!r}?"


def _comparisons(tree: Node) -> Iterator[tuple[Node, str]]:
    """Each parameter, output or column that is compared with a quoted text, and that text."""
    for node in tree.walk():
        if node.kind == "apply" and node.value in ("==", "!="):
            for subject, other in (node.arguments, node.arguments[::-1]):
                if subject.kind in ("parameter", "label", "column") and other.kind == "text":
                    yield subject, other.value


def _texts_seen(folder: Folder, engine: str, subject: Node) -> set[str]:
    if subject.kind == "parameter":
        columns = iter([folder.parameter_values[subject.value]])
    elif subject.kind == "label":
        columns = (
            arrow.rows_where(part, output=subject.value)["text"] for part in folder.stored_parts("texts", engine)
        )
    else:
        table, name = subject.value
        columns = (part[name] for part in folder.stored_parts(TABLE + table, engine) if name in part.column_names)
    return {text for column in columns if column.type == pa.string() for text in column.unique().to_pylist() if text}


def _similar(text: str, seen: set[str]) -> str | None:
    """The nearest of the texts seen. One that only has another number, as ward3 has beside ward2, is no slip."""
    stem = re.sub(r"\d+", "", text)
    candidates = {each.casefold(): each for each in sorted(seen) if re.sub(r"\d+", "", each) != stem}
    nearest = get_close_matches(text.casefold(), candidates, n=1, cutoff=SIMILARITY)
    return candidates[nearest[0]] if nearest else None
