"""Finds the mistakes in expressions before the sweep: from the config, from stored results, or from first replications.

Only running the model shows what it returns. One replication settles most expressions. If it leaves a doubt, a few
more are run, spread over the points. They are all part of the experiment, and are stored as such. A name that is still
unseen is a mistake, unless the model's function has it in quotes or the user wrote it as `outputs.NAME`.
"""

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import CodeType

import pyarrow as pa

from engines.errors import suggest
from orchestrator.config.outputs import definitions_of, watched
from orchestrator.errors import ExperimentError
from orchestrator.execution.failures import AllFailed
from orchestrator.execution.scheduler import Scheduler
from orchestrator.experiment.experiment import Experiment
from orchestrator.features.parameter_values import names_in, parameter_names
from orchestrator.store.folder import Folder
from orchestrator.store.outputs.binding import Mistake
from orchestrator.store.outputs.catalogue import Catalogue
from orchestrator.store.outputs.distributions import NotKnown, check_form
from orchestrator.store.outputs.view import not_known, shown_view, view_of_texts

TRIED_POINTS, TRIED_REPLICATIONS = 8, 12
Wanted = Sequence[tuple[int, range]]


def check_engines(experiment: Experiment, parameters: pa.Table) -> None:
    """Refuses what an exact engine could not give, whatever the model returns. Any name may be observed."""
    config = experiment.config
    definitions = definitions_of(config)
    if "perturbation" in experiment.engines and (defined := [name for name in definitions if definitions[name]]):
        raise ExperimentError(
            f"Perturbation analysis differentiates only the model's own outputs, and not outputs.{defined[0]}. "
            "Use sensitivity.method=difference, or have the model return it."
        )
    texts = dict.fromkeys(definitions, "outputs") | {each.text: each.key for each in watched(config)}
    names = (name.removeprefix("outputs.") for name in names_in(config) if not name.startswith("params."))
    assumed = set(names) - set(parameters.column_names)
    catalogue = Catalogue(numbers=assumed, series=assumed)
    for engine in experiment.engines:
        if not experiment.engine_class(engine).replicated:
            for name, tree in view_of_texts(config, catalogue, parameters, texts).numbers.items():
                try:
                    check_form(tree, is_sampled=False)
                except NotKnown as reason:
                    raise ExperimentError(not_known(name, engine, reason).message) from None


def _texts_in(constant: object) -> Iterator[str]:
    """The strings among compiled code's constants, which include the keys and keywords that it is written with."""
    if isinstance(constant, str):
        yield constant
    elif isinstance(constant, CodeType | tuple):
        for each in constant.co_consts if isinstance(constant, CodeType) else constant:
            yield from _texts_in(each)


def _may_come_later(name: str, catalogue: Catalogue, experiment: Experiment) -> bool:
    """Whether the user vouches for an unseen output, or the model's function spells it out and it is new."""
    if name.startswith("outputs."):
        return True
    target = experiment.model.target
    written = set(_texts_in(getattr(inspect.unwrap(getattr(target, "func", target)), "__code__", None)))
    seen = {step for each in (*catalogue.names, *catalogue.columns) for step in each.split(".")}
    steps = set(name.split("."))
    return name in written - seen or (steps <= written | seen and not steps <= seen)


def explained(mistakes: Iterable[Mistake], catalogue: Catalogue, experiment: Experiment) -> Iterator[Mistake]:
    """The mistakes that stand, each unknown name with a suggestion."""
    for mistake in mistakes:
        name = mistake.unknown
        if name and _may_come_later(name, catalogue, experiment):
            continue
        if name and mistake.message.endswith("or parameter."):
            defined = [each for each, text in definitions_of(experiment.config).items() if text]
            known = [*catalogue.names, *catalogue.columns, *defined, *parameter_names(experiment)]
            hint = suggest(name.removeprefix("params."), [each for each in known if each != name], "names")
            rare = f"If only a few replications return it, write outputs.{name}."
            mistake = mistake._replace(message=f"{mistake.message} {hint} {rare}")
        yield mistake


def stored_mistakes(experiment: Experiment, folder: Folder, engine: str, parameters: pa.Table) -> list[Mistake]:
    """The mistakes in the experiment's expressions, as far as an engine's stored results show."""
    if not folder.coverage[engine].count:
        return []
    catalogue = folder.catalogue(engine)
    view = shown_view(experiment.config, catalogue, parameters)
    texts = dict.fromkeys(view.numbers, "outputs") | {each.text: each.key for each in watched(experiment.config)}
    every = view_of_texts(experiment.config, catalogue, parameters, texts)
    for entry in [entry for entry in folder.entries_of(engine) if "distribution" in entry["files"]][:1]:
        every.distribution(
            folder.stored_tables(entry, every.kinds)
        )  # Only the distributions show whether they are enough.
    return list(explained([*view.mistakes, *every.mistakes], catalogue, experiment))


def try_first(scheduler: Scheduler, engine: str, wanted: Wanted, find: Callable[[], list[Mistake]]) -> None:
    """Runs the first of the `wanted` replications, and a few more if `find` is in doubt. Raises for a mistake."""
    wanted = [(point, replications) for point, replications in wanted if replications]
    if not wanted:
        return
    spread = [*wanted[:: -(-len(wanted) // TRIED_POINTS)], wanted[-1]]
    first_point, replications = wanted[0]
    further = {point: each[:1] for point, each in spread} | {first_point: replications[:TRIED_REPLICATIONS]}
    mistakes: list[Mistake] = []
    for trial in ({first_point: replications[:1]}, further):
        try:
            scheduler.evaluate(engine, trial.items(), "checking outputs")
        except AllFailed:
            # So few failures say nothing of the rest. The sweep meets them again, and judges for itself.
            scheduler.pool.abandon()
            if not scheduler.writer.coverage[engine].count:
                scheduler.writer.discard(engine)
            continue
        mistakes = find()
        if not mistakes or any(mistake.is_certain for mistake in mistakes):
            break
    refuse(mistakes)


def refuse(mistakes: Sequence[Mistake]) -> None:
    """Raises an ExperimentError for the first few, if there are any."""
    if mistakes:
        raise ExperimentError("\n".join(list(dict.fromkeys(mistake.message for mistake in mistakes))[:5]))
