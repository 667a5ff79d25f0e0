"""Turns one commit's stored tables into those of the outputs that an experiment shows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from orchestrator.common import arrow
from orchestrator.config.expressions import Node
from orchestrator.config.outputs import definitions_of, watched
from orchestrator.config.schema import Config
from orchestrator.store.outputs import distributions
from orchestrator.store.outputs.binding import STORED, Binder, Mistake
from orchestrator.store.outputs.catalogue import Catalogue
from orchestrator.store.outputs.evaluation import Evaluator, cells_of, needed_kinds
from orchestrator.store.parts import BOOLEAN, KEYS, TABLE

Tables = Mapping[str, pa.Table]  # by kind


@dataclass
class View:
    """The outputs to show of one engine's results. It can be sent to a worker."""

    parameters: pa.Table
    booleans: set[str] = field(default_factory=set)
    order: list[str] = field(default_factory=list)
    numbers: dict[str, Node] = field(default_factory=dict)  # the tree of each final value
    series: dict[str, str] = field(default_factory=dict)  # the stored name of each
    mistakes: list[Mistake] = field(default_factory=list)

    @property
    def kinds(self) -> set[str]:
        """The kinds of table that the final values are made from."""
        series = (node.value for tree in self.numbers.values() for node in tree.walk() if node.kind == "series")
        needed = needed_kinds(self.numbers.values())
        return {"replications", "distribution", *needed, *(TABLE + name for name in series)}

    @property
    def certain(self) -> list[str]:
        """The outputs that parameters alone decide."""
        return [name for name, tree in self.numbers.items() if not any(node.kind in STORED for node in tree.walk())]

    def replications(self, tables: Tables) -> pa.Table:
        """The table of replications, with a column for each of `numbers`."""
        evaluator, stored = Evaluator(tables, self.parameters), tables["replications"]
        columns = {name: stored[name] for name, _ in KEYS}
        for name, tree in self.numbers.items():
            if "distribution" in tables and tree.kind != "number":  # A pass stores means, and no draws.
                cells, means = self.means(name, tables)
                values = np.full(len(stored), np.nan)
                order = np.argsort(cells_of(stored))
                values[order[np.searchsorted(cells_of(stored)[order], cells)]] = means
            else:
                values = evaluator.numbers(tree)
            columns[f"outputs.{name}"] = arrow.from_numpy(values)
        return pa.table(columns, metadata={BOOLEAN + name.encode(): b"" for name in sorted(self.booleans)} or None)

    def shown_series(self, stored: pa.Table) -> pa.Table:
        """The rows of the series that are shown, under their names."""
        return _renamed(stored, self.series)

    def distribution(self, tables: Tables) -> pa.Table:
        """The table of distributions. An output that is only chosen or renamed keeps its observed times."""
        stored = tables["distribution"]
        parts = [_renamed(stored, {name: tree.value for name, tree in self.numbers.items() if tree.kind == "number"})]
        parts += [
            _named(self._rows(name, tables), name) for name, tree in self.numbers.items() if tree.kind != "number"
        ]
        return pa.concat_tables(parts)

    def means(self, name: str, tables: Tables) -> tuple[np.ndarray, np.ndarray]:
        """The cells of a table of distributions, and an output's final mean in each."""
        rows, means, _ = distributions.cell_means(self._rows(name, tables))
        return cells_of(rows), means

    def values(self, tables: Tables, is_exact: bool) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The cells and values of each of `numbers`. An exact engine has a mean for each point."""
        if ("distribution" if is_exact else "replications") not in tables:
            return {}
        if is_exact:
            return {name: self.means(name, tables) for name in self.numbers}
        table = self.replications(tables)
        return {name: (cells_of(table), arrow.to_numpy(table[f"outputs.{name}"])) for name in self.numbers}

    def _rows(self, name: str, tables: Tables) -> pa.Table:
        stored = tables["distribution"]
        finals = stored.filter(stored["time"].is_null())
        try:
            return distributions.derived_rows(self.numbers[name], finals, self.parameters, "replications" in tables)
        except distributions.NotKnown as reason:
            if (mistake := not_known(name, stored["engine"][0].as_py(), reason)) not in self.mistakes:
                self.mistakes.append(mistake)
            return distributions.missing_rows(finals)


def not_known(name: str, engine: str, reason: distributions.NotKnown) -> Mistake:
    """The refusal of an expression by a tree engine."""
    return Mistake(f"engine={engine} cannot give '{name}': {reason}. {distributions.WAY_OUT}")


def _named(rows: pa.Table, name: str) -> pa.Table:
    return rows.set_column(rows.column_names.index("output"), "output", pa.repeat(arrow.scalar(name), len(rows)))


def _renamed(table: pa.Table, names: Mapping[str, str]) -> pa.Table:
    """A long table's rows for the values of `names`, each under its key."""
    parts = [_named(arrow.rows_where(table, output=stored), name) for name, stored in names.items()]
    return pa.concat_tables(parts) if parts else table.slice(0, 0)


def view_of_texts(config: Config, catalogue: Catalogue, parameters: pa.Table, texts: Mapping[str, str]) -> View:
    """A view of just these names or expressions. Each is given with the config's key under which it stands."""
    binder = Binder(definitions_of(config), catalogue, parameters.schema)
    view = View(parameters, mistakes=binder.mistakes)
    for text, key in texts.items():
        _add_number(view, text, binder.bind(text, key), catalogue)
    return view


def _add_number(view: View, name: str, tree: Node, catalogue: Catalogue) -> None:
    view.numbers[name] = tree
    if tree.is_condition or (tree.kind == "number" and tree.value in catalogue.booleans):
        view.booleans.add(name)


def shown_view(config: Config, catalogue: Catalogue, parameters: pa.Table, expected: Iterable[str] = ()) -> View:
    """What `outputs` lists, or else all that was returned; and then what other keys, or a reference, ask about."""
    definitions = definitions_of(config)
    binder = Binder(definitions, catalogue, parameters.schema)
    view = View(parameters, mistakes=binder.mistakes)
    returned = catalogue.names
    unasked = set() if definitions else set(returned)  # These are shown without having been named.
    keys = dict.fromkeys(() if definitions else returned, "outputs")
    for name, text in definitions.items():
        members = [] if text or name in returned else [each for each in returned if each.startswith(f"{name}.")]
        unasked.update(each for each in members if each not in definitions)
        keys |= dict.fromkeys(members or [name], "outputs")
    for key, text, is_shown in watched(config):
        is_parameter = text.removeprefix("params.") in parameters.column_names  # It has a column already.
        if is_shown and (not is_parameter or text in returned):
            keys.setdefault(text, key)
        if not is_shown or binder.returned_name(text) not in catalogue.numbers:
            binder.bind(text, key)  # for its mistakes, and the lists that it uses as samples
    keys |= {name: "reference" for name in expected if name in returned and name not in keys}
    keys |= {name: "outputs" for name in returned if name not in keys and _is_derivative_of(name, keys)}
    for name, key in keys.items():
        stored = binder.returned_name(name)
        if stored in catalogue.series:
            view.series[name] = stored
        if stored is None or stored in catalogue.numbers or (stored not in catalogue.series and definitions.get(name)):
            _add_number(view, name, binder.bind(name, key), catalogue)
        elif stored in catalogue.booleans:
            view.booleans.add(name)
    for name in unasked & (binder.sampled - catalogue.numbers):
        view.series.pop(name, None)
    view.order = [name for name in keys if name in view.numbers or name in view.series]
    return view


def _is_derivative_of(name: str, outputs: Mapping[str, str]) -> bool:
    """The perturbation engine returns its derivatives as further outputs, named d(OUTPUT)/d(PARAMETER)."""
    return name.startswith("d(") and name[2:].rpartition(")/d(")[0] in outputs
