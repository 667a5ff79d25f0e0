"""Has a run's workers compute a large summary, each for some of the points.

A point's statistics come from all its values, sorted, in one process and by the code that the driver would use. No
partial sums are merged, so the bits do not depend on who computed them. The driver sends the stored files without
decoding them. Series, distributions and outputs derived from lists are left to the driver, as is a run of one point.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from engines.analysis.statistics import Columns
from orchestrator.common import arrow
from orchestrator.execution.context import RunContext
from orchestrator.execution.pool import InProcess
from orchestrator.store.encoded import decode, parquet_bytes
from orchestrator.store.folder import Folder
from orchestrator.store.writer import write_bytes
from orchestrator.summary import estimates
from orchestrator.summary.estimates import GroupStatistics, final_count
from orchestrator.summary.performance import work_of

if TYPE_CHECKING:
    from orchestrator.store.outputs.view import View

LEAST_VALUES = 30_000_000  # The driver summarises fewer in the few seconds that new processes need to start.
MOST_COPIES = 4  # A file goes to each task that has one of its points. Beyond this average, tasks get more points.
PATIENCE_SECONDS, SECONDS_PER_VALUE = 60.0, 2e-6


class PointRange(NamedTuple):
    """Consecutive points, with the files that hold their replications and about how many values those have."""

    points: range
    files: list[dict[str, Any]]
    size: int


def point_ranges(folder: Folder, engine: str) -> list[PointRange]:
    """Divides all the points into ranges whose values fit in memory, as far as whole points and files allow."""
    entries = [entry for entry in folder.entries_of(engine) if "replications" in entry["files"]]
    files = [entry["files"]["replications"] for entry in entries]
    sizes = folder.coverage[engine].counts(len(folder.points)) * estimates.final_width(folder, engine)
    most = estimates.MAX_VALUES
    while True:
        starts = _range_starts(sizes, most)
        stops = [*starts[1:], len(sizes)]
        ranges = [
            PointRange(range(*ends), [], int(sizes[slice(*ends)].sum())) for ends in zip(starts, stops, strict=True)
        ]
        owners = np.repeat(np.arange(len(ranges)), [len(each.points) for each in ranges])
        for entry, file in zip(entries, files, strict=True):
            spans = (range(owners[first], owners[end - 1] + 1) for first, end, _, _ in entry["done"])
            for owner in set().union(*spans):
                ranges[owner].files.append(file)
        if sum(file["size"] for each in ranges for file in each.files) <= MOST_COPIES * sum(f["size"] for f in files):
            return ranges
        most *= 2


def _range_starts(sizes: np.ndarray, most: int) -> list[int]:
    """The first points of ranges that each have at most `most` values, or else one point."""
    starts, total = [0], 0
    for point, size in enumerate(sizes.tolist()):
        if total and size and total + size > most:
            starts.append(point)
            total = 0
        total += size
    return starts


def _rows_in(contents: Iterable[np.ndarray], points: range) -> Iterator[pa.Table]:
    for table in map(decode, contents):
        column = arrow.to_numpy(table["point"])
        is_wanted = (column >= points.start) & (column < points.stop)
        yield table if is_wanted.all() else table.filter(arrow.from_numpy(is_wanted))


def range_statistics(
    contents: Iterable[np.ndarray], points: range, *arguments: Any, view: "View | None" = None
) -> list[Columns]:
    """A worker's task: `final_statistics` of these points, from files that may hold others too."""
    parts = (view.replications({"replications": part}) if view else part for part in _rows_in(contents, points))
    return estimates.final_statistics(parts, *arguments)


def _is_worth_sharing(folder: Folder, engine: str) -> bool:
    if folder.files("distribution", engine) or folder.shows_series(engine):
        return False
    if (view := folder.view(engine)) and view.kinds - {"replications", "distribution"}:
        return False  # Only the files of final values are sent.
    return final_count(folder, engine) >= LEAST_VALUES


def _on_workers(folder: Folder, engine: str, ranges: list[PointRange], workers: int) -> GroupStatistics:
    from orchestrator.execution.ray.tasks import FileTask, run_tasks

    config, attempted = folder.config, estimates.attempted_counts(folder, engine)
    outputs, booleans = estimates.final_names(folder, engine)
    names, tasks = sorted(outputs), []
    task = partial(range_statistics, view=folder.view(engine))
    for points, files, size in ranges:
        tried = points.start + np.flatnonzero(attempted[points.start : points.stop])
        arguments = points, size, tried, names, booleans, config.confidence
        tasks.append(FileTask(task, [folder.path / file["path"] for file in files], arguments))
    patience_s = PATIENCE_SECONDS + SECONDS_PER_VALUE * max(each.size for each in ranges)
    results = run_tasks(tasks, workers, config.cluster == "local", patience_s)
    return GroupStatistics(names, [batch for batches in results for batch in batches])


def store_large_summary(context: RunContext) -> None:
    """Stores the summary now if it is large and the run has actors, which it ends. Call it once all work is done."""
    pool = context.actor_pool
    if pool is None or isinstance(pool, InProcess):
        return
    from orchestrator.execution.ray.tasks import TasksFailed

    context.writer.commit()
    folder = Folder(context.writer.path)
    workers = int(max((work_of(folder, engine).get("workers", 0) for engine in folder.engines), default=0))
    known = {}
    for engine in folder.engines:
        if workers < 2 or not _is_worth_sharing(folder, engine) or len(ranges := point_ranges(folder, engine)) < 2:
            continue
        pool.close()  # The tasks need the actors' CPUs.
        try:
            known[engine] = _on_workers(folder, engine, ranges, workers)
        except TasksFailed as error:
            context.reporter.note(f"The workers could not compute the summary ({error}), so this process does.")
            break
    if known:
        summary = estimates.stamped(estimates.summarise(folder, known), folder)
        write_bytes(folder.path / "summary.parquet", parquet_bytes(summary))
