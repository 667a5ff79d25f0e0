"""The files and the warnings that follow from a folder's stored parts."""

import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from orchestrator.common import arrow
from orchestrator.features import asked
from orchestrator.features.base import Tables
from orchestrator.store.folder import Folder
from orchestrator.store.parts import concatenate
from orchestrator.store.writer import parquet_bytes, write_bytes
from orchestrator.summary.estimates import current_summary
from orchestrator.summary.inert import inert_doubts
from orchestrator.summary.performance import performance_table
from orchestrator.summary.remarks import keyed_by_time_advice, series_doubts


def _csv_column(column: pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    if pa.types.is_list(column.type) and pa.types.is_integer(column.type.value_type):
        return pc.binary_join_element_wise("[", pc.binary_join(column.cast(pa.list_(pa.string())), ", "), "]", "")
    if pa.types.is_nested(column.type):
        return pa.array([json.dumps(item, ensure_ascii=False) for item in column.to_pylist()], pa.string())
    if column.type == pa.string():  # A spreadsheet would run text like this as a formula.
        return pc.replace_substring_regex(column, r"^([=+\-@\t\r])", r"'\1")
    return column


def csv_bytes(table: pa.Table) -> bytes:
    """A table as CSV that a spreadsheet opens as it is meant."""
    sink = pa.BufferOutputStream()
    csv.write_csv(pa.table([_csv_column(column) for column in table.columns], names=table.column_names), sink)
    data = sink.getvalue().to_pybytes()
    # Excel reads accents as UTF-8 only after a byte-order mark.
    return data if data.isascii() else b"\xef\xbb\xbf" + data


def write_tables(path: Path, tables: Tables) -> None:
    """Stores each table in the results folder as NAME.parquet."""
    for name, table in tables.items():
        write_bytes(path / f"{name}.parquet", parquet_bytes(table))


def write_derived(folder: Folder) -> pa.Table:
    """Writes the summary, the speeds and the features' tables, and returns the summary."""
    summary = current_summary(folder)
    write_tables(folder.path, {"summary": summary, "performance": performance_table(folder)})
    write_bytes(folder.path / "summary.csv", csv_bytes(summary))
    if len(summary):
        for feature in asked(folder.config):
            write_tables(folder.path, feature.derive(folder, summary))
    return summary


def result_warnings(folder: Folder, summary: pa.Table) -> list[str]:
    """What a reader of the results should be warned of: first by the features, and then by the summary."""
    features = asked(folder.config)
    found: list[str] = []
    if len(summary):
        found += [warning for feature in features for warning in feature.warnings(folder)]
    if not all(feature.is_simulated for feature in features):
        return found
    if not any(feature.points_are_fitted for feature in features):
        found += inert_doubts(folder, summary)
    found += series_doubts(folder, summary)
    for engine in folder.engines:
        found += _engine_warnings(folder, engine, summary.filter(pc.equal(summary["engine"], arrow.scalar(engine))))
    return list(dict.fromkeys(found))


def _missing_finals(rows: pa.Table) -> Counter[str]:
    """How many final values of each output are missing. One that only some points have is no cause for doubt."""
    finals = rows.filter(rows["time"].is_null())
    outputs, sizes, gaps = (finals[name].to_pylist() for name in ("output", "n", "n_missing"))
    seen = {output for output, n in zip(outputs, sizes, strict=True) if n}
    never_seen = {output for output, n in zip(outputs, sizes, strict=True) if n == 0} - seen
    missing: Counter[str] = Counter()
    for output, n, n_missing in zip(outputs, sizes, gaps, strict=True):
        if n or output in never_seen:
            missing[output] += n_missing or 0
    return missing


def _returned_numbers_vary(folder: Folder, engine: str) -> bool:
    """Whether any number that the model returned, shown or not, differs between the replications of a point."""
    table = concatenate(list(folder.stored_parts("replications", engine)))
    names = [name for name in table.column_names if name.startswith("outputs.")]
    ranges = table.group_by("point", use_threads=False).aggregate([(name, "min_max") for name in names])
    return any(
        pc.any(pc.less(pc.struct_field(each, "min"), pc.struct_field(each, "max"))).as_py()
        for each in (ranges[f"{name}_min_max"] for name in names)
    )


def _engine_warnings(folder: Folder, engine: str, rows: pa.Table) -> Iterator[str]:
    """Failures, replications that never differ, missing values, and probability that was cut off."""
    failed = folder.failed(engine)
    if failed:
        unit = "replications" if folder.engine_traits(engine).replicated else "points"
        yield (
            f"{failed:,} of {folder.manifest['planned'][engine]:,} {unit} failed under {engine} and are missing, "
            f"which may bias the means. They are listed in {folder.path / 'failures'}."
        )

    n, n_missing, sd = (arrow.to_numpy(rows[name]) for name in ("n", "n_missing", "sd"))
    sampled = sd[n > 1]
    is_tree = bool(folder.files("distribution", engine))
    is_sometimes_finite = (n > 0) & (n_missing > failed)
    looks_fixed = len(sampled) and (sampled == 0).all() and not is_sometimes_finite.any() and not is_tree
    if looks_fixed and not (folder.config.outputs and _returned_numbers_vary(folder, engine)):
        yield (
            f"All replications are identical under {engine}. "
            "Unless the outputs are certain or rare events, the model "
            "fixes its own seed: remove that, or draw from its rng or seed argument."
        )

    names = [name for name, count in _missing_finals(rows).items() if count > failed]
    if len(names) and len(sampled):
        yield (
            f"Some values of {', '.join(names[:5])} are missing or not finite. "
            f"The statistics leave them out; see n_missing.{keyed_by_time_advice(names)}"
        )

    unresolved = np.max(arrow.to_numpy(rows["unresolved"])[~arrow.to_numpy(rows["exact"])], initial=0)
    if unresolved > 1e-12:
        yield f"{engine} cut off a probability of up to {unresolved:.2g}, which the means leave out; see unresolved."
