"""What is about to be profiled, and how a run would execute it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from engines.collector import ResultCollector
from orchestrator.common.progress import Progress
from orchestrator.errors import ExperimentError
from orchestrator.experiment.experiment import Experiment
from orchestrator.profiling.stacks import Modules
from orchestrator.summary.formatting import format_value

MOST_LABELS = 4


class Plan(NamedTuple):
    """What is known of a profile before its first replication."""

    model: str
    kind: str
    points: dict[int, str]  # those to profile, each with the values that tell it from the others
    point_count: int
    engines: list[str]  # those that a run would use
    may_compile: bool
    is_compiled: bool
    notes: list[str]  # the engine's, such as why the model does not compile
    simpy: str  # a sentence on which SimPy the model has, if it has one
    modules: Modules


def with_upstream_values(experiment: Experiment, reporter: Progress) -> Experiment:
    """The experiment with the parameters that it takes from an earlier stage, whose results must exist."""
    if not experiment.pending:
        return experiment
    if "folder" not in (given := experiment.pending[1]):
        raise ExperimentError(
            "This experiment takes parameters from an upstream stage, which `profile` does not run. Run that stage, "
            "and add `upstream=FOLDER` to put its results in its place. To profile that stage itself, "
            "give its own file or model."
        )
    from orchestrator.features.upstream.feeding import feed, open_upstream
    from orchestrator.store.folder import Folder

    return feed(experiment, open_upstream(Folder(given["folder"]), reporter)).experiment


def _labels(experiment: Experiment, points: Sequence[int]) -> dict[int, str]:
    shown: dict[int, dict[str, Any]] = {}
    for number in points:
        point = experiment.points[number]
        shown[number] = {name: format_value(value) for name, value in {**point.params, **point.config}.items()}
    names = dict.fromkeys(name for values in shown.values() for name in values)
    varied = [name for name in names if len({values.get(name) for values in shown.values()}) > 1][:MOST_LABELS]
    return {
        number: " ".join(f"{name}={values[name]}" for name in varied if name in values)
        for number, values in shown.items()
    }


def plan_of(experiment: Experiment, points: Sequence[int], prepared: ResultCollector, simpy: str) -> Plan:
    """The plan for these points. `prepared` holds what the engine said as it set them up."""
    model = experiment.model
    return Plan(
        model=model.name,
        kind=model.kind,
        points=_labels(experiment, points),
        point_count=len(experiment.points),
        engines=experiment.engines,
        may_compile=experiment.config.compile,
        is_compiled=prepared.compiled,
        notes=prepared.notes,
        simpy=simpy,
        modules=Modules.of(str(getattr(model.target, "__module__", ""))),
    )
