"""Resolves ${...} for each point, at a cost only to configs that use it."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from orchestrator.common import limits
from orchestrator.config.compose import default_hydra_node
from orchestrator.config.edits import Edited, key_in, unedited
from orchestrator.errors import ExperimentError

Place = tuple[Any, ...]


def leaves(tree: Any, place: Place = ()) -> Iterator[tuple[Place, str]]:
    """The texts that need resolving, with the keys that lead to them."""
    if len(place) > limits.NESTING:
        raise ExperimentError(f"{place[0]} nests deeper than the limit of {limits.NESTING} levels.")
    if type(tree) is str and ("${" in tree or tree == "???"):
        limits.check_interpolation(tree, ".".join(map(str, place)) or "A value")
        yield place, tree
    elif type(tree) in (dict, Edited, list):
        for key, item in enumerate(tree) if type(tree) is list else tree.items():
            if type(item) in (str, dict, Edited, list):
                yield from leaves(item, (*place, key))


def mentioned(texts: Iterable[str]) -> set[str]:
    """Every name in an interpolation."""
    inside = (match for text in texts for match in re.findall(r"\$\{(.*)\}", text))
    return {name for match in inside for name in re.findall(r"[\w-]+", match)}


def _replaced(tree: Any, place: Place, value: Any) -> Any:
    if not place:
        return value
    copy = tree.copy()
    copy[place[0]] = _replaced(tree[place[0]], place[1:], value)
    return copy


class Interpolator:
    """Reads values from a tree, resolving only the interpolations that they depend on."""

    def __init__(self, tree: dict[str, Any]) -> None:
        self.tree = tree

    def value(self, key: str) -> Any:
        """The resolved value of a dotted key, or None if it is not set."""
        found: Any = self.tree
        for part in key.split("."):
            found = found.get(part) if isinstance(found, dict) else None
        return self._resolved(found, tuple(key.split(".")), (), [0])

    def _resolved(self, part: Any, place: Place, trail: tuple[Place, ...], work: list[int]) -> Any:
        for inner, text in list(leaves(part)):
            part = _replaced(part, inner, self._text(text, place + inner, trail, work))
        return part

    def _text(self, text: str, place: Place, trail: tuple[Place, ...], work: list[int]) -> Any:
        """Follows references ourselves, to stop a loop or a bomb; OmegaConf's grammar does the rest."""
        from omegaconf import OmegaConf
        from omegaconf.errors import OmegaConfBaseException

        key = ".".join(map(str, place))
        if text == "???":
            raise ExperimentError(f"{key} needs a value. Add {key}=VALUE.")
        if place in trail or len(trail) > limits.NESTING:
            raise ExperimentError(f"The interpolation in {key} refers to itself, or nests too deep.")
        if "hydra" not in self.tree:  # Composing was skipped, which also registers resolvers such as ${now:...}.
            self.tree = {"hydra": default_hydra_node(Path.cwd()), **self.tree}
        context: dict[str, Any] = {}

        def substitute(match: re.Match[str]) -> str:
            dots, path = len(match[1]), re.findall(r"[^.\[\]]+", match[2].replace("hydra:", "hydra."))
            found: Any = self.tree
            where: Place = ()
            for part in [*place[: len(place) - dots], *path] if dots else path:
                if isinstance(found, str):
                    found = self._resolved(found, where, (*trail, place), work)
                if isinstance(found, list | tuple) and str(part).isdigit() and int(part) < len(found):
                    part = int(part)
                elif not isinstance(found, dict) or (part := key_in(found, part)) not in found:
                    raise ExperimentError(f"{key} refers to {match[0]}, which is not set.")
                found, where = found[part], (*where, part)
            context[name := f"_{len(context)}"] = value = self._resolved(found, where, (*trail, place), work)
            work[0] += 1000 + len(str(value))
            if work[0] > limits.CONFIG_BYTES:
                raise ExperimentError(f"The interpolation in {key} expands past the limit on a config's size.")
            return "${" + name + "}"

        rewritten = re.sub(r"(?<!\\)\$\{\s*(\.*)((?:hydra:)?[\w.\[\]/-]+)\s*\}", substitute, text)
        if rewritten == "${_0}":
            return context["_0"]
        try:
            holder = OmegaConf.create(
                unedited({**(self.tree if _needs_tree(rewritten) else {}), **context, "_value": rewritten}),
                flags={"allow_objects": True},
            )
            value = holder["_value"]
            return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
        except OmegaConfBaseException as error:
            raise ExperimentError(f"Cannot resolve {key}: {str(error).splitlines()[0]}") from None


def _needs_tree(text: str) -> bool:
    """Whether a key is computed, as in ${rates.${level}} or ${oc.select:key}."""
    return bool(re.search(r"\$\{[^}:]*\$\{|\$\{oc\.(select|dict)", text))
