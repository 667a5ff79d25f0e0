"""Finds swept parameters that change nothing, as a misspelt name does in a model that takes any keyword."""

import hashlib
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from orchestrator.common import arrow
from orchestrator.experiment.designs import LABELS
from orchestrator.store.folder import Folder

STREAMS = "common_random_numbers"


def _scrambled(values: np.ndarray) -> np.ndarray:
    """A one-to-one hash of 64-bit values, by rounds of shifting and multiplying by an odd number."""
    bits: np.ndarray = values.view(np.uint64)
    for _ in range(3):
        bits = (bits ^ bits >> 32) * 0x9E3779B97F4A7C15
    return bits ^ bits >> 32


def _text_hashes(texts: list[str]) -> np.ndarray:
    digests = (hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest() for text in texts)
    return np.frombuffer(b"".join(digests), np.uint64)


def _mixed(hashes: np.ndarray, name: str) -> np.ndarray:
    """Other hashes for each name, so that a sum over columns tells which held what."""
    return _scrambled(hashes ^ _text_hashes([name])[0])


def _hashes(column: pa.ChunkedArray) -> np.ndarray:
    """A hash of each cell, which is the same however the column was typed. A missing number or text gives 0."""
    kind = column.type
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        values = arrow.to_numpy(column.cast(pa.float64(), safe=False)) + 0.0
        hashes = _scrambled(values) | np.uint64(1)
        if pa.types.is_integer(kind):  # Floats cannot tell very large integers apart.
            whole = arrow.to_numpy(column.cast(pa.int64(), safe=False).fill_null(arrow.scalar(0)))
            hashes = np.where(abs(values) >= 2.0**53, _scrambled(whole), hashes)
        return np.where(np.isnan(values), np.uint64(0), hashes)
    if kind != pa.string():
        texts = [None if each is None else repr(each) for each in column.to_pylist()]
        column = pa.chunked_array([arrow.from_list(texts, pa.string())])
    encoded = column.combine_chunks().dictionary_encode()
    known = _text_hashes(encoded.dictionary.to_pylist())
    return np.append(known, np.uint64(0))[arrow.to_numpy(encoded.indices.fill_null(arrow.scalar(-1)))]


def _add_rows(digests: np.ndarray, table: pa.Table, name: str) -> None:
    """Adds each row to its point's digest. Sums do not depend on how the rows were split into parts."""
    rows = np.zeros(len(table), np.uint64)
    for column in table.column_names:
        if column != "point":
            hashes = _hashes(table[column])
            rows += np.where(hashes == 0, hashes, _mixed(hashes, column))
    np.add.at(digests, arrow.to_numpy(table["point"]), _mixed(rows, name))


def _stored_digests(folder: Folder) -> np.ndarray:
    """For each point, a digest of everything that its replications returned."""
    digests = np.zeros(len(folder.points), np.uint64)
    for entry in folder.entries:
        for name, file in entry["files"].items():
            part = folder.read(file["path"])
            if not len(part):
                continue
            if name == "failures":
                part = part.drop_columns("traceback")
            elif name not in ("replications", "distribution"):  # The order of a replication's rows is an output too.
                keys = part.select(["point", "replication"]).to_pandas()
                place = keys.groupby(["point", "replication"]).cumcount().to_numpy()
                part = part.append_column("\0place", pa.array(place))
            _add_rows(digests, part, name)
    return digests


def _changes_nothing(own: np.ndarray, others: np.ndarray, digests: np.ndarray, has_results: np.ndarray) -> bool:
    """Whether the points that agree in the other columns have equal digests, and some of them can be compared."""
    groups = np.unique(others, return_inverse=True)[1]
    example = np.empty(groups.max() + 1, np.int64)
    example[groups] = np.arange(len(groups))
    partners = example[groups]
    return bool((digests == digests[partners]).all() and ((own != own[partners]) & has_results).any())


def _swept(labels: list[str]) -> dict[str, list[str]]:
    """Each swept parameter or part of one, with the columns that show it: its own, and those of what holds it."""
    paths = {label: label.partition(".")[2] for label in labels}
    parameters = {path for label, path in paths.items() if label.startswith("params.")}
    swept = {}
    for path in paths.values():
        shown_in = [label for label, whole in paths.items() if f"{path}.".startswith(f"{whole}.")]
        has_swept_parts = any(part.startswith(f"{path}.") for part in paths.values())
        if parameters.intersection(map(paths.get, shown_in)) and not has_swept_parts:
            swept[path] = shown_in
    return swept


def inert_parameters(folder: Folder, summary: pa.Table) -> list[str]:
    """The swept parameters for which all points that differ only in them gave the very same outputs."""
    config, points = folder.config, folder.points
    # A parameter's own column is no label where those of its parts say the same.
    wholes = {f"params.{label.split('.')[1]}" for label in folder.labels if label.count(".") > 1}
    labels = [name for name in points.column_names if name in folder.labels or name in wholes]
    if not config.common_random_numbers or f"config.{STREAMS}" in labels:
        return []
    names_of_rows = {f"config.{name}" for name in LABELS}
    labels = [label for label in labels if label not in names_of_rows]
    swept = _swept(labels)
    if not swept or "config.nudged" in labels:
        return []
    columns = {label: _mixed(_hashes(folder.points[label]), label) for label in labels}
    zeros = np.zeros(len(folder.points), np.uint64)
    total = sum(columns.values(), zeros)
    has_results = np.logical_or.reduce([folder.coverage[engine].counts(len(total)) for engine in folder.engines])

    def is_inert(path: str, digests: np.ndarray) -> bool:
        own = columns[max(swept[path], key=len)]
        others = total - sum((columns[label] for label in swept[path]), zeros)
        return _changes_nothing(own, others, digests, has_results)

    # The means rule out nearly every parameter, without reading the parts.
    means = zeros.copy()
    _add_rows(means, summary.select(["point", "mean"]), "summary")
    if not (suspects := [path for path in swept if is_inert(path, means)]):
        return []
    digests = _stored_digests(folder)
    return [f"params.{path}" for path in suspects if is_inert(path, digests)]


def inert_doubts(folder: Folder, summary: pa.Table) -> Iterator[str]:
    """A warning for each swept parameter that changed no output."""
    for label in inert_parameters(folder, summary):
        yield (
            f"{label} changes nothing: points that differ only in it gave identical outputs in every replication. "
            "Check its spelling, and that the model uses it; or else its effect is too rare for so few replications."
        )
