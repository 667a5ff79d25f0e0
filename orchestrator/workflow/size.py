"""Puts the size of a run in words, which are the first thing that it shows."""

from collections import defaultdict

from orchestrator.experiment.experiment import Experiment
from orchestrator.features import asked
from orchestrator.store.folder import Folder
from orchestrator.summary.formatting import counted, product_of_runs


def _under(experiment: Experiment, engine: str) -> str:
    for feature in asked(experiment.config):
        if text := feature.size(experiment, engine):
            return text
    if not experiment.engine_class(engine).replicated:
        return f"{counted(len(experiment.points), 'point')} to solve"
    return product_of_runs([point.settings.replications for point in experiment.points])


def size_before_feeding(experiment: Experiment) -> str:
    """All that is known of an experiment whose points await its upstream stage."""
    if experiment.space:
        return _under(experiment, experiment.engines[0])
    return f"{counted(len(experiment.points), 'design')}, whose runs depend on the upstream stage"


def size_of(experiment: Experiment, earlier: Folder | None) -> str:
    """Such as "8 points x 100 replications = 800 runs". `earlier` is the folder that the run continues."""
    engines = defaultdict(list)
    for engine in experiment.engines:
        engines[_under(experiment, engine)].append(engine)
    if len(experiment.engines) == 1:
        (text,) = engines
    else:
        text = "; ".join(f"{size} under {' and under '.join(names)}" for size, names in engines.items())
    stored = sum(earlier.coverage[engine].count for engine in experiment.engines) if earlier else 0
    return f"{text} ({stored:,} already stored)" if stored else text
