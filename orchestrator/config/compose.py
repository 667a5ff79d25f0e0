"""Composes the defaults, a bundled experiment, the user's file and its groups with Hydra."""

import copy
import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from engines.errors import suggest
from orchestrator.config.files import read_config
from orchestrator.config.own_engines import named
from orchestrator.config.packaged import PACKAGED, descriptions
from orchestrator.config.plain_merge import merged_plainly
from orchestrator.errors import ExperimentError

if TYPE_CHECKING:
    from orchestrator.config.hydra_loader import HydraLoader

# The parts of Hydra's own node that a config may set or refer to.
HYDRA_KEYS = ("sweeper", "runtime", "job")


class Composer:
    """Composes configs, from the user's folder and then the packaged one.

    With no choice of group, and no file or a plain one, Hydra is not even imported. The config then lacks the key
    `hydra`, unless `with_hydra_node` asks for it.
    """

    def __init__(self, file: Path | None, with_hydra_node: bool = False) -> None:
        self.file = file
        if file:
            read_config(file)
        self.folders = [file.parent, PACKAGED] if file else [PACKAGED]
        self._with_hydra_node = with_hydra_node
        self._composed: dict[str, dict[str, Any]] = {}

    @functools.cached_property
    def _loader(self) -> "HydraLoader":
        from orchestrator.config.hydra_loader import HydraLoader

        return HydraLoader(self.file)

    def options(self, group: str) -> dict[str, Path]:
        """The files of a config group by name; the user's come before ours."""
        group = group.partition("@")[0]
        if not group or ".." in group or os.path.isabs(group):
            return {}
        folders = [folder / group for folder in reversed(self.folders) if os.path.isdir(folder / group)]
        return {path.stem: path for folder in folders for path in sorted(folder.glob("*.y*ml"))}

    def engine_file(self, name: str) -> dict[str, Any] | None:
        """The content of the user's engine/NAME.yaml, which is beside the experiment's file, or else here."""
        if self.file is None:
            path = Path("engine", f"{name}.yaml").absolute()
            is_own = name not in descriptions("engine") and os.path.isfile(path)
            return named(read_config(path)[0], name) if is_own else None
        found = self.options("engine").get(name)
        if found is None or not found.is_relative_to(self.file.parent / "engine"):
            return None
        composed = self.compose({"engine": name}, incomplete=True).get("engine") or {}
        return {key: value for key, value in composed.items() if key != "_chosen"}

    def compose(self, choices: Mapping[str, Any], incomplete: bool = False) -> dict[str, Any]:
        """The config with these options chosen, interpolations unresolved. A key may start with + or ~.

        With `incomplete`, a group that must be chosen may be left open.
        """
        if (identity := repr(choices)) not in self._composed:
            try:
                self._composed[identity] = self._load(choices, incomplete=False)
            except ExperimentError:
                if not incomplete:
                    raise
                return self._load(choices, incomplete=True)
        return copy.deepcopy(self._composed[identity])

    def _load(self, choices: Mapping[str, Any], incomplete: bool) -> dict[str, Any]:
        """Checks the choices first, since Hydra's own message for an unknown option is long."""
        if not (choices or self._with_hydra_node) and (tree := merged_plainly(self.file)):
            return tree
        for key, option in choices.items():
            group = key.lstrip("+~")
            for each in option if isinstance(option, list) else [option]:
                if each is not None and str(each) not in self.options(group):
                    hint = suggest(each, self.options(group), "choices")
                    raise ExperimentError(f"There is no {group} called '{each}'. {hint}")
        return self._loader.load(choices, incomplete)


@functools.lru_cache(maxsize=1)
def default_hydra_node(folder: Path) -> dict[str, Any]:
    """What ${hydra:...} refers to in a config that was composed without Hydra. `folder` is the current one."""
    node = Composer(None, with_hydra_node=True).compose({})["hydra"]
    return {key: node.get(key) for key in HYDRA_KEYS}
