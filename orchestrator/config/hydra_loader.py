"""Drives Hydra's config loader. Hydra is slow to import, so `compose` comes here only with something to merge."""

import copy
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigResult
from hydra.types import RunMode
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from orchestrator.config.files import HEADER_LENGTH, read_config, with_chosen_engines
from orchestrator.config.own_engines import named
from orchestrator.config.packaged import PACKAGED, defaults
from orchestrator.errors import ExperimentError

ROOT = {"defaults": [{"engine": None}, "_self_", {"experiment": None}, {"verify": None}]}


class _Source(FileConfigSource):
    """Serves a folder's YAML through our reader. Its path may name the user's file, which is then `_user`."""

    def __init__(self, provider: str, path: str) -> None:
        super().__init__(provider, path)
        self.file = Path(self.path) if os.path.isfile(self.path) else None
        self.path = os.path.dirname(self.path) if self.file else self.path

    @staticmethod
    def scheme() -> str:
        return "experiment"

    def _find(self, config_path: str) -> Path | None:
        stem = config_path.removesuffix(".yaml").removesuffix(".yml")
        if stem == "_user":
            return self.file
        return next((path for end in (".yaml", ".yml") if (path := Path(self.path, stem + end)).is_file()), None)

    def is_config(self, config_path: str) -> bool:
        return config_path.startswith("_root") or self._find(config_path) is not None

    def load_config(self, config_path: str) -> ConfigResult:
        if config_path.startswith("_root"):
            tree, text = {**copy.deepcopy(ROOT), **defaults()}, ""
            del tree["engine"]
            tree["defaults"] += ["_user"] if self.file else []
        else:
            tree, text = read_config(self._find(config_path) or Path(config_path))
            if Path(config_path).parent.name == "engine":
                tree = named(tree, Path(config_path).stem)
        tree = with_chosen_engines(tree)
        header = self._get_header_dict(text[:HEADER_LENGTH])
        return ConfigResult(provider=self.provider, path=self.path, config=OmegaConf.create(tree), header=header)


class HydraLoader:
    """Loads configs from the user's folder and then the packaged one.

    Hydra's public `compose` needs its global state, which belongs to the user's program if that uses Hydra too.
    """

    def __init__(self, file: Path | None) -> None:
        self.file = file
        Plugins.instance()
        SourcesRegistry.instance().register(_Source)
        setup_globals()
        if not isinstance(version.getbase(), version.Version):
            version.setbase("1.3")
        search = ConfigSearchPathImpl()
        search.append("hydra", "pkg://hydra.conf")
        for place in [file, PACKAGED] if file else [PACKAGED]:
            search.append("main", f"experiment://{place}")
        search.append("schema", "structured://")
        self._loader = ConfigLoaderImpl(search)

    def load(self, choices: Mapping[str, Any], incomplete: bool) -> dict[str, Any]:
        """The config with these options chosen. With `incomplete`, a group that must be chosen may be left open."""
        overrides = [key if key[0] == "~" else f"{key}={_quoted(option)}" for key, option in choices.items()]
        mode = RunMode.MULTIRUN if incomplete else RunMode.RUN
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                composed = self._loader.load_configuration("_root", overrides, mode, from_shell=False)
        except (HydraException, OmegaConfBaseException, ValueError, AssertionError, RecursionError) as error:
            text = str(error).split("Config search path")[0].replace("_user", self.file.name if self.file else "")
            cause = f" ({error.__cause__})" if error.__cause__ else ""
            raise ExperimentError(
                f"Cannot compose {self.file or 'the config'}: {' '.join((text + cause).split())}"
            ) from None
        tree: Any = OmegaConf.to_container(composed)
        return tree


def _quoted(option: Any) -> str:
    if isinstance(option, list):
        return "[" + ",".join(map(_quoted, option)) + "]"
    return "null" if option is None else QuotedString(str(option), Quote.single).with_quotes()
