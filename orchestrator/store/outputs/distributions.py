"""Expressions under the tree engines, which store each output's own distribution and nothing of their joint one.

A function of one output has the distribution of that output with its values mapped. A linear combination of several has
the same combination of their means, and nothing more is known of it. Anything else is refused.
"""

import numpy as np
import pyarrow as pa

from engines.analysis.statistics import distribution_statistics
from orchestrator.common import arrow
from orchestrator.config.expressions import Node
from orchestrator.store.outputs.binding import STORED
from orchestrator.store.outputs.evaluation import Evaluator, cells_of

NEGLIGIBLE = 1e-12  # a probability that cannot matter to the mean of what is 0 or 1
WAY_OUT = "Have the model return it as an output, or use engine=replicate."


class NotKnown(Exception):
    """The distributions do not determine an expression's mean. The argument says why."""


def _outputs_in(tree: Node) -> list[str]:
    return list(dict.fromkeys(node.value for node in tree.walk() if node.kind in STORED))


def _is_linear(node: Node) -> bool:
    """Whether it is a sum of outputs, each times something that only parameters decide."""
    if node.kind == "number" or not _outputs_in(node):
        return True
    if node.kind != "apply" or not all(map(_is_linear, node.arguments)):
        return False
    varies = [bool(_outputs_in(each)) for each in node.arguments]
    is_linear = {"*": not all(varies), "/": not varies[-1], "if": not varies[0]}
    return is_linear.get(node.value, node.value in ("+", "-", "negative"))


def check_form(tree: Node, is_sampled: bool) -> None:
    """Raises NotKnown if no distributions could give the tree's mean. `is_sampled` is for an engine with passes."""
    if any(node.kind in STORED and node.kind != "number" for node in tree.walk()):
        raise NotKnown("it keeps no replication's path")
    if len(names := _outputs_in(tree)) > 1 and (is_sampled or not _is_linear(tree)):
        raise NotKnown(f"it knows the distribution of each of {', '.join(names)}, but not how they vary together")


def cell_means(rows: pa.Table) -> tuple[pa.Table, np.ndarray, np.ndarray]:
    """From one output's rows: a row for each point and pass, its mean, and whether any of its values is missing."""
    _, firsts, groups = np.unique(cells_of(rows), return_index=True, return_inverse=True)
    values, probabilities = (arrow.to_numpy(rows[name]) for name in ("value", "probability"))
    found = distribution_statistics(groups, values, probabilities, len(firsts))
    return rows.take(firsts), found["mean"], found["n_missing"] > 0


def _with(table: pa.Table, **columns: np.ndarray | float | bool) -> pa.Table:
    for name, values in columns.items():
        column = arrow.from_numpy(np.array(np.broadcast_to(values, len(table))))
        table = table.set_column(table.column_names.index(name), name, column)
    return table


def _evaluated(tree: Node, rows: pa.Table, outputs: dict[str, np.ndarray], parameters: pa.Table) -> np.ndarray:
    table = rows.select(["point", "replication"])
    for name, values in outputs.items():
        table = table.append_column(f"outputs.{name}", arrow.from_numpy(values))
    return Evaluator({"replications": table}, parameters).numbers(tree)


def derived_rows(tree: Node, finals: pa.Table, parameters: pa.Table, is_sampled: bool) -> pa.Table:
    """A tree's rows of a table of final distributions, still under other outputs' names. May raise NotKnown."""
    check_form(tree, is_sampled)
    names = _outputs_in(tree)
    if len(names) == 1:
        return _mapped(tree, names[0], arrow.rows_where(finals, output=names[0]), parameters)
    cells, firsts = np.unique(cells_of(finals), return_index=True)
    rows, means = finals.take(firsts), {}
    is_exact, unresolved = np.ones(len(cells), bool), np.zeros(len(cells))
    for name in names:
        own, found, has_gaps = cell_means(arrow.rows_where(finals, output=name))
        if has_gaps.any():
            raise NotKnown(f"{name} is sometimes missing, and it does not know the other outputs in those cases")
        places = np.searchsorted(cells, cells_of(own))
        means[name] = np.full(len(cells), np.nan)
        means[name][places] = found
        is_exact[places] &= arrow.to_numpy(own["exact"])
        unresolved[places] = np.maximum(unresolved[places], arrow.to_numpy(own["unresolved"]))
    values = _evaluated(tree, rows, means, parameters)
    return _with(rows, value=values, probability=np.nan if names else 1.0, exact=is_exact, unresolved=unresolved)


def _mapped(tree: Node, name: str, rows: pa.Table, parameters: pa.Table) -> pa.Table:
    is_exact, unresolved = arrow.to_numpy(rows["exact"]), arrow.to_numpy(rows["unresolved"])
    if not _is_linear(tree):
        if np.isnan(arrow.to_numpy(rows["probability"])).any():
            raise NotKnown(f"it knows only the mean of {name}")
        # What was cut off was judged against the output's own size, and a function may be far larger there.
        is_exact = is_exact & (unresolved <= (NEGLIGIBLE if tree.is_condition else 0))
    values = _evaluated(tree, rows, {name: arrow.to_numpy(rows["value"])}, parameters)
    return _with(rows, value=values, exact=is_exact)


def missing_rows(finals: pa.Table) -> pa.Table:
    """The rows of an output of which nothing is known."""
    _, firsts = np.unique(cells_of(finals), return_index=True)
    return _with(finals.take(firsts), value=np.nan, probability=1.0, exact=False)
