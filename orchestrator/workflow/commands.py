"""What the command line and the API both do."""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, chdir, closing, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from engines.errors import suggest
from orchestrator.common.progress import Progress
from orchestrator.config.outputs import Outputs
from orchestrator.config.overrides import parse_override
from orchestrator.config.own_engines import OwnEngine
from orchestrator.config.packaged import BOUNDS, checked_options, defaults
from orchestrator.config.request import Request
from orchestrator.config.schema import Config
from orchestrator.config.settings import Settings, checked
from orchestrator.errors import ExperimentError
from orchestrator.execution.machinery import machinery
from orchestrator.experiment.experiment import (
    Experiment,
    Loading,
    as_experiment_errors,
    open_experiment,
)
from orchestrator.experiment.points import with_settings
from orchestrator.features import FEATURES, asked
from orchestrator.workflow.opening import Opener, opened

if TYPE_CHECKING:
    from engines.collector import ResultCollector
    from orchestrator.store.folder import Folder
    from orchestrator.workflow.runner import Finished

TRACKING_KEYS = ("tracking", *(f"tracking.{key}" for key in defaults()["tracking"]))
RESUME_KEYS = (
    "replications",
    "confidence",
    "outputs",
    "workers",
    "cluster",
    "timeout",
    "compile",
    "isolate",
    "report",
    *TRACKING_KEYS,
    *(f"engine.{key}" for key in BOUNDS),
)


def single_values(arguments: Sequence[str], allowed: Sequence[str], command: str) -> dict[str, Any]:
    """The overrides of a command that takes only some keys, and no sweeps."""
    found = {}
    for key, values, swept, prefix in map(parse_override, arguments):
        if prefix == "~" and key.startswith("outputs."):
            raise ExperimentError(f"`{command}` cannot remove {key}. List those to keep, as in 'outputs=[a,b]'.")
        if key not in allowed and not (key.startswith("outputs.") and "outputs" in allowed):
            way_out = " For new grid values, use `run` with the same output=." if command == "resume" else ""
            if command == "resume" and key.partition(".")[0] in ("objective", "constraints", "search"):
                raise ExperimentError(
                    f"`resume` cannot set {key}. Repeat the `run` command with it and with output=FOLDER; "
                    "what is stored there is not simulated again."
                )
            raise ExperimentError(
                f"`{command}` cannot set {key}. {suggest(key, allowed, 'keys that it takes')}{way_out}"
            )
        if swept:
            raise ExperimentError(f"`{command}` takes one value for {key}.")
        found[key] = values[0]
    return found


def _execute(opener: Opener, reporter: Progress) -> "Finished":
    with machinery(), opened(opener, reporter) as stage:
        from orchestrator.workflow.runner import execute

        return execute(stage, reporter)


def open_with_features(request: Request, loading: Loading = nullcontext) -> AbstractContextManager[Experiment]:
    """Opens an experiment with the points that its features add, and with their checks."""
    return open_experiment(request, loading, FEATURES)


def run(request: Request, reporter: Progress) -> "Finished":
    """Runs an experiment, or continues the one in its output folder."""
    return _execute(lambda loading: open_with_features(request, loading), reporter)


def overridden_config(config: Config, changes: Mapping[str, Any]) -> Config:
    """A stored config with the overrides that say how to run. Those of the points' settings are left out."""
    tree = {**defaults(), **config.as_mapping()}
    for key, value in changes.items():
        if key.partition(".")[0] not in ("engine", "replications"):
            Request.set(tree, key, value)
    outputs = None if tree["outputs"] is None else Outputs.read(tree["outputs"])
    return config.with_run_wide(tree.get).replace(outputs=outputs)


def resume(path: str, arguments: Sequence[str], reporter: Progress) -> "Finished":
    """Does a folder's missing work. One whose last stage never began repeats its stored command."""
    changes = single_values(arguments, RESUME_KEYS, "resume")
    from orchestrator.store.definition import starting_folder, stored_experiment
    from orchestrator.store.folder import Folder

    folder = Folder(path)
    if not folder.engines and (command := folder.manifest.get("command")):
        with chdir(starting_folder(folder)):
            return _repeat_command(folder, command, arguments, _names_store(changes), reporter)
    bounds = {key.removeprefix("engine."): value for key, value in changes.items() if key.startswith("engine.")}

    def changed(settings: Settings, own_engines: Mapping[str, OwnEngine]) -> Settings:
        engines = {}
        for name, options in settings.engines.items():
            given = {key: value for key, value in bounds.items() if key in options}
            own = own_engines.get(name)
            valid = own.checked_options(given) if own else checked_options("engine", name, given)
            engines[name] = {**options, **{key: valid[key] for key in given}}
        replications = Config.checked("replications", changes.get("replications", settings.replications))
        return dataclasses.replace(settings, engines=engines, replications=replications)

    @contextmanager
    def adjusted(loading: Loading) -> Iterator[Experiment]:
        with stored_experiment(folder, loading) as experiment:
            points = with_settings(experiment.points, lambda each: changed(each, experiment.own_engines))
            if "replications" in changes:
                for feature in asked(experiment.config):
                    points = feature.share_replications(points)
            config = overridden_config(experiment.config, changes)
            experiment = dataclasses.replace(experiment, config=config, points=points)
            yield experiment if _names_store(changes) else _with_trusted_store(experiment, reporter)

    return _execute(adjusted, reporter)


def _names_store(changes: Mapping[str, Any]) -> bool:
    """Whether a command's overrides say where to log."""
    return "tracking.uri" in changes or (isinstance(changes.get("tracking"), Mapping) and "uri" in changes["tracking"])


def _with_trusted_store(experiment: Experiment, reporter: Progress) -> Experiment:
    """For an experiment whose store only its folder names. If that needs confirming, the run goes on unlogged."""
    from orchestrator.tracking.trust import UnconfirmedStore, trusted_uri

    config, settings = experiment.config, experiment.config.tracking
    if not settings.enabled:
        return experiment
    try:
        trusted = settings.replace(uri=trusted_uri(settings.uri))
    except UnconfirmedStore as error:
        reporter.warn(f"This run is not logged; `orchestrate track {config.output}` can do that later. {error}")
        unlogged = config.replace(tracking=settings.replace(enabled=False))
        return dataclasses.replace(experiment, config=unlogged, withheld_tracking=settings)
    return dataclasses.replace(experiment, config=config.replace(tracking=trusted))


def _repeat_command(
    folder: "Folder", command: Mapping[str, Any], arguments: Sequence[str], names_store: bool, reporter: Progress
) -> "Finished":
    """Runs a folder's stored command again, with more `arguments`."""
    # A store that was typed for an earlier stage cannot be confirmed here, so that stage logs where the last one does.
    stored = [each for each in command["arguments"] if not re.match(r"\+*(upstream\.)+tracking(\.uri=|=\{)", each)]
    is_from_folder = not names_store and any(re.match(r"\+*tracking(\.uri=|=\{)", each) for each in stored)
    request = Request(command["file"] and Path(command["file"]), [*stored, *arguments], {"output": str(folder.path)})

    @contextmanager
    def opener(loading: Loading) -> Iterator[Experiment]:
        with open_with_features(request, loading) as experiment:
            yield _with_trusted_store(experiment, reporter) if is_from_folder else experiment

    return _execute(opener, reporter)


def track(path: str, arguments: Sequence[str], reporter: Progress) -> str:
    """Logs a folder to MLflow, and returns where to see it."""
    changes = single_values(arguments, TRACKING_KEYS, "track")
    from orchestrator.features.derived import write_derived
    from orchestrator.store.folder import Folder
    from orchestrator.store.writer import locked
    from orchestrator.tracking.tracker import Tracker
    from orchestrator.tracking.trust import trusted_uri

    folder = Folder(path)
    start = Path(folder.manifest["start_folder"])
    settings = overridden_config(folder.config, changes).tracking
    if not _names_store(changes):
        settings = settings.replace(uri=trusted_uri(settings.uri))
    with locked(folder.path), closing(Tracker(settings, start if start.is_dir() else Path.cwd())) as tracker:
        write_derived(folder)
        tracker.begin(folder.path)
        place = tracker.finish()
        for warning in tracker.warnings:
            reporter.warn(warning)
        return place


def store_to_browse(arguments: Sequence[str]) -> tuple[str | None, Path]:
    """The URI and the starting folder that the arguments of `ui` name. A local store is checked and made ready."""
    from orchestrator.common.credentials import for_client, without_credentials
    from orchestrator.store.folder import Folder
    from orchestrator.tracking.local_store import ready_to_browse
    from orchestrator.tracking.protocol import database_of, is_local
    from orchestrator.tracking.tracker import locate_store
    from orchestrator.tracking.trust import trusted_uri

    uri = single_values([each for each in arguments if "=" in each], ["tracking.uri"], "ui").get("tracking.uri")
    start = Path.cwd()
    for folder in (Folder(each) for each in arguments if "=" not in each):
        start, stored = Path(folder.manifest["start_folder"]), folder.config.tracking.uri
        # A server's address is only printed, so nothing is sent to it.
        uri = uri or (stored if stored and stored.startswith("http") else trusted_uri(stored))
    located, home = locate_store(uri, start)
    if is_local(located) and (database := database_of(located, home)):
        ready_to_browse(database)
        return uri, start
    return without_credentials(located) if located.startswith("http") else for_client(located)[0], start


def report(path: str, reporter: Progress) -> Path:
    """Works on a run in progress too."""
    from orchestrator.report.page import write_report
    from orchestrator.store.folder import Folder
    from orchestrator.summary.estimates import current_summary

    folder = Folder(path)
    if not folder.engines:
        raise ExperimentError(f"The run in {folder.path} has no results yet. `orchestrate status` tells more.")
    write_report(folder, current_summary(folder), reporter.warn)
    return folder.path / "report.html"


def replay(path: str, arguments: Sequence[str], reporter: Progress) -> Any:
    """Runs one replication in this process, with nothing diverted, and returns its collector."""
    given = single_values(arguments, ("point", "replication", "engine", "compile"), "replay")
    from engines.collector import ResultCollector
    from orchestrator.store.definition import stored_experiment
    from orchestrator.store.folder import Folder
    from orchestrator.store.resume import changed_files

    folder = Folder(path)
    with stored_experiment(folder) as experiment, as_experiment_errors():
        last = len(experiment.points) - 1
        point = checked("point", given.get("point", 0), (int, lambda n: 0 <= n <= last, f"a number from 0 to {last}"))
        number = checked("replication", given.get("replication", 0), (int, lambda n: 0 <= n < 2**32, "a number from 0"))
        engine = str(given.get("engine", experiment.engines[0]))
        if engine not in experiment.engines:
            raise ExperimentError(
                f"This run did not use engine={engine}. {suggest(engine, experiment.engines, 'engines it used')}"
            )
        if changed := changed_files(experiment, folder):
            reporter.warn(f"The model has changed since the run ({', '.join(changed)}), so its outputs may differ.")
        compile = Config.checked("compile", given.get("compile", experiment.config.compile))
        collector = ResultCollector()
        experiment.engine_class(engine)(experiment.model, compile).run(
            [experiment.design(point, engine)], range(number, number + 1), collector
        )
        _compare_with_stored(folder, engine, point, number, collector, reporter)
        if folder.has_view:
            from orchestrator.features.replayed_outputs import add_derived

            add_derived(collector, folder, engine)
        return collector


def _compare_with_stored(
    folder: "Folder", engine: str, point: int, replication: int, collector: "ResultCollector", reporter: Progress
) -> None:
    from orchestrator.store.parts import collected_tables
    from orchestrator.store.rows import differing_outputs, rows_of, stored_rows

    if not (stored := stored_rows(folder, engine, point, replication)):
        return reporter.note("This replication is not stored, so there is nothing to compare it with.")
    replayed = rows_of(collected_tables(engine, collector).items(), point, replication)
    if names := differing_outputs(stored, replayed):
        numbers = stored["replications"].to_pylist()[0] if "replications" in stored else {}
        shown = [
            f"{name} (stored as {numbers[key]!r})" if (key := f"outputs.{name}") in numbers else name for name in names
        ]
        reporter.warn(
            f"This differs from the stored row, in {', '.join(shown[:5])}. The model, its inputs or a library has "
            "changed, or it has randomness or state that we do not control."
        )
