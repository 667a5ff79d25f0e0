"""Finds the reference that `compare_to` means for each point."""

from collections.abc import Mapping, Sequence
from typing import Any

from engines.errors import brief, suggest
from orchestrator.config.encoding import canonical, plain
from orchestrator.errors import ExperimentError


def references(rows: Sequence[Mapping[str, Any]], wanted: Mapping[str, Any]) -> dict[int, int]:
    """`rows` holds each point's values. Where several match, a point's reference agrees with it in all else."""
    names = list({name: None for row in rows for name in row})
    wanted = {name.removeprefix("params."): plain(value) for name, value in wanted.items()}
    for name in wanted:
        if name not in names:
            raise ExperimentError(f"compare_to names '{name}', which no point sets. {suggest(name, names, 'names')}")
    matches = [number for number, row in enumerate(rows) if all(row.get(name) == wanted[name] for name in wanted)]
    if not matches:
        raise ExperimentError(f"No point has the values of compare_to, {brief(wanted)}. Add one, or change them.")
    rests = [canonical([row.get(name) for name in names if name not in wanted]) for row in rows]
    by_rest, matched = {rests[number]: number for number in reversed(matches)}, set(matches)
    others = [number for number in range(len(rows)) if number not in matched]
    if not others:
        raise ExperimentError("Every point has the values of compare_to. Name a swept parameter, or add a grid.")
    if len(matches) > 1 and any(rests[number] not in by_rest for number in others):
        raise ExperimentError(f"compare_to fits {len(matches)} points. Name more of the reference's parameters.")
    return {number: by_rest.get(rests[number], matches[0]) for number in others}
