"""Lays a plain YAML file over the defaults as Hydra would, without the wait for Hydra.

A file is plain if it uses nothing that Hydra or OmegaConf give a meaning to: no defaults list, header, interpolation or
missing value, and no value whose kind clashes with its default's. Any other file is left to them.
"""

from pathlib import Path
from typing import Any

from orchestrator.config.files import HEADER_LENGTH, read_config, with_chosen_engines
from orchestrator.config.packaged import defaults


def _is_plain(value: Any) -> bool:
    if type(value) is dict:
        return all(type(key) is str and _is_plain(key) and _is_plain(item) for key, item in value.items())
    if type(value) is list:
        return all(map(_is_plain, value))
    if type(value) is str:
        return "${" not in value and "???" not in value
    return value is None or type(value) in (bool, int, float)


def merged_plainly(file: Path | None) -> dict[str, Any] | None:
    """The defaults with the file's keys, if there is one; None unless it is plain. There is no key `hydra`."""
    tree = defaults()
    del tree["engine"]
    if file is None:
        return tree
    own, text = read_config(file)
    uses_hydra = "defaults" in own or "hydra" in own or "@" in text[:HEADER_LENGTH] or (file.parent / "hydra").exists()
    if uses_hydra or not _is_plain(own):
        return None
    for key, value in with_chosen_engines(own).items():
        default = tree.get(key)
        if isinstance(default, dict | list) and type(value) is not type(default):
            return None
        tree[key] = default | value if isinstance(default, dict) else value
    return tree
