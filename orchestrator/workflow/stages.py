"""Runs or opens an experiment's upstream stage, and guards a folder against a change in it."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from orchestrator.common.progress import Progress
from orchestrator.config.files import read_config
from orchestrator.config.request import Request
from orchestrator.errors import ExperimentError, RunStopped
from orchestrator.execution.machinery import upstream_stage
from orchestrator.experiment.experiment import Experiment
from orchestrator.features.derived import write_tables
from orchestrator.loading.encoding import canonical
from orchestrator.store.definition import first_manifest, write_manifest
from orchestrator.store.folder import UPSTREAM, Folder

INHERITED = ("workers", "cluster", "compile", "confidence", "report")
MAX_STAGES = 12


def _request(experiment: Experiment, asked: Request, given: Mapping[str, Any], path: Path) -> Request:
    """The upstream experiment, which inherits how to run from this one wherever it does not say itself."""
    config, keys = experiment.config, dict(given)
    file = Path(keys.pop("file")) if "file" in keys else None
    own = {**(read_config(file)[0] if file else {}), **keys}
    inherited = {key: getattr(config, key) for key in INHERITED}
    if (seed := experiment.points[0].settings.seed) and "seed" not in (own.get("grid") or ()):
        inherited["seed"] = seed
    tracking = config.tracking.replace(experiment=config.tracking.experiment or config.name).as_mapping()
    inherited = {key: value for key, value in inherited.items() if key not in own}
    keys = {**inherited, "tracking": tracking, **keys, "output": str(path / UPSTREAM)}
    # As on any command line, one value typed for a parameter replaces its axis.
    keys |= {
        key.removeprefix("upstream."): value for key, (value,), *_ in asked.fixed if key.startswith("upstream.params.")
    }
    return Request(file, keys=keys, home=asked.folder_of("upstream"))


def _refusal(path: Path, what: str, upstream: Any) -> ExperimentError:
    return ExperimentError(
        f"Cannot continue {path}: {what} changed. Undo that, or choose a new output folder; "
        f"upstream={upstream} reuses the upstream results."
    )


def with_upstream(
    experiment: Experiment, path: Path, reporter: Progress, run_stage: Callable[[Request, Progress], None]
) -> Experiment:
    """The experiment with its points fed, once `run_stage` has done whatever its upstream stages lack."""
    from orchestrator.features.upstream.feeding import feed, open_upstream  # It brings in pandas.

    assert experiment.pending is not None
    request, given = experiment.pending
    place = given.get("folder") or path / UPSTREAM
    earlier = Folder(path) if (path / "manifest.json").exists() else None
    manifest = earlier.stored_manifest if earlier else first_manifest()
    has_results = bool(earlier and earlier.has_results)
    if earlier and has_results:
        before, now = earlier.config.fixed_once_fed, earlier.relocated(experiment.config.fixed_once_fed)
        if changed := [key for key in now if canonical(before[key]) != canonical(now[key])]:
            raise _refusal(path, f"{changed[0]} has", place)
    else:  # Until this stage begins, resuming means repeating the command.
        command = request.command()
        manifest = {**manifest, "planned": {}, "command": command, "start_folder": str(Path.cwd())}
        manifest |= {"results_folder": str(path), "landmark": request.file and os.path.abspath(request.file)}
        write_manifest(path, manifest)
    if "folder" not in given:
        if path.parts[-MAX_STAGES:] == (UPSTREAM,) * MAX_STAGES:
            raise ExperimentError(f"There are over {MAX_STAGES} stages. Check that no file is its own upstream.")
        again = " again" if has_results else ""
        reporter.note(f"Running the upstream stage of {experiment.config.name}{again} ...")
        try:
            with upstream_stage():
                run_stage(_request(experiment, request, given, path), reporter)
        except ExperimentError as error:
            kind = RunStopped if isinstance(error, RunStopped) else ExperimentError
            raise kind(f"Upstream: {str(error).removeprefix('Upstream: ')}") from None
    upstream = open_upstream(Folder(place), reporter)
    if "folder" in given and (failed := upstream.folder.failed(upstream.engine)):
        reporter.warn(f"{failed:,} upstream replications failed and are missing, which may bias the result.")
    try:
        fed, tables, stamp = feed(experiment, upstream)
    except ExperimentError as error:
        kept = "" if "folder" in given else f" The upstream results are kept; add output={path} to go on from them."
        raise ExperimentError(f"{error}{kept}") from None
    if has_results and manifest.get("upstream") != stamp:
        raise _refusal(path, "the upstream results, or their labels, have", place)
    write_tables(path, tables)
    write_manifest(path, {**manifest, "upstream": stamp})
    return fed
