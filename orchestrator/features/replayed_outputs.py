"""Adds the derived outputs to a replication that was replayed."""

import numpy as np

from engines.collector import OutputPmf, ResultCollector, ScalarBlock
from orchestrator.store.folder import Folder
from orchestrator.store.outputs.catalogue import Catalogue
from orchestrator.store.outputs.view import shown_view
from orchestrator.store.parts import collected_tables


def add_derived(collector: ResultCollector, folder: Folder, engine: str) -> None:
    """All that the model returned stays, except a number whose name `outputs` defines anew."""
    tables = collected_tables(engine, collector)
    catalogue = folder.catalogue(engine) if folder.coverage[engine].count else Catalogue(collector.first_names())
    catalogue.add(tables)
    view = shown_view(folder.config, catalogue, folder.parameter_values)
    view.numbers = {name: tree for name, tree in view.numbers.items() if tree[:2] != ("number", name)}
    is_exact = not folder.engine_traits(engine).replicated
    derived = {name: values[0] for name, (_, values) in view.values(tables, is_exact).items() if len(values)}
    if not derived:
        return
    if is_exact:
        point = collector.distributions[0].point
        collector.distributions = [each for each in collector.distributions if each.name not in derived]
        for name, mean in derived.items():
            collector.add_distribution(OutputPmf(point, 0, name, None, np.array([mean]), np.array([np.nan]), 0.0, True))
        return
    blocks = collector.all_blocks()
    returned = {name: value for block in blocks for name, value in zip(block.names, block.values[0], strict=True)}
    numbers = derived | {name: value for name, value in returned.items() if name not in derived}
    rest = collector.series, collector.texts, collector.tables, collector.distributions
    collector.clear()
    collector.series, collector.texts, collector.tables, collector.distributions = rest
    values = np.array([list(numbers.values())])
    collector.add_block(ScalarBlock(blocks[0].points, blocks[0].replications, list(numbers), values))
