"""Lists and mappings of expressions, whose own commas and brackets Hydra's grammar and YAML's would misread."""

import re
from collections.abc import Iterable
from typing import Any

from orchestrator.errors import ExperimentError

SECTIONS = ("outputs", "constraints", "objective")  # the keys that hold expressions throughout
KEY = re.compile(rf"(upstream\.)*(({'|'.join(SECTIONS)})(\..+)?|precision\.output)", re.DOTALL)
QUOTED = r"'[^']*'|\"[^\"]*\""
PIECE = re.compile(rf"{QUOTED}|`[^`]*`|.", re.DOTALL)
MAX_NESTING = 10


def _depth_change(piece: str) -> int:
    return (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))


def _split(text: str, separator: str) -> list[str]:
    """Splits at the separators that are outside all brackets and quotes."""
    parts, depth = [""], 0
    for piece in PIECE.findall(text):
        depth += _depth_change(piece)
        if piece == separator and depth == 0:
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts]


def typed_values(text: str, key: str) -> list[Any]:
    """The comma-separated values of an override: expressions, or lists and mappings of them."""
    is_one = re.search(r"(^|\.)outputs\.", key)  # A comma in a definition is a slip, which its parser explains.
    return [_value(part, key, 0) for part in ([text.strip()] if is_one else _split(text, ","))]


def _value(text: str, key: str, depth: int) -> Any:
    if re.fullmatch(QUOTED, text):
        return text[1:-1]
    if not text.startswith(("[", "{")):
        return None if text.lower() == "null" else text
    if text[0] + text[-1] not in ("[]", "{}") or depth > MAX_NESTING:
        raise ExperimentError(f"Cannot read {key}={text[:200]}. Check its brackets and quotes.")
    items = [item for item in _split(text[1:-1], ",") if item]
    if text[0] == "[":
        return [_value(item, key, depth + 1) for item in items]
    mapping = {}
    for name, *rest in (_split(item, ":") for item in items):
        mapping[name.strip("'\"")] = _value(":".join(rest), key, depth + 1) if rest else None
    return mapping


def _is_open(value: Any) -> bool:
    return isinstance(value, str) and sum(map(_depth_change, PIECE.findall(value))) > 0


def _rejoined_items(items: Iterable[Any]) -> list[Any]:
    joined: list[Any] = []
    for item in items:
        if joined and _is_open(joined[-1]) and isinstance(item, str | int | float):
            joined[-1] += f", {item}"
        else:
            joined.append(rejoined(item))
    return joined


def rejoined(value: Any) -> Any:
    """Mends the expressions that YAML has cut at a comma, as it does in `[quantile(waits, 0.95) <= 20]`."""
    if isinstance(value, list):
        return _rejoined_items(value)
    if not isinstance(value, dict):
        return value
    joined: dict[Any, Any] = {}
    for name, item in value.items():
        last = next(reversed(joined), None)
        if item is None and _is_open(joined.get(last)):  # The rest of the expression has become a key.
            joined[last] += f", {name}"
        else:
            joined[name] = rejoined(item)
    return joined
