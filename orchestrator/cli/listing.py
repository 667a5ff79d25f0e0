"""Shows what there is to run, and what a config comes to."""

import inspect
from typing import Any

from engines.errors import brief
from engines.modelling.model import REQUIRED
from engines.models import BUNDLED
from orchestrator.cli.verify import bundled_checks
from orchestrator.common.console import print_table
from orchestrator.common.credentials import config_without_credentials
from orchestrator.common.yaml_text import to_yaml
from orchestrator.config.edits import as_written
from orchestrator.config.interpolation import Interpolator
from orchestrator.config.packaged import descriptions, engine_class
from orchestrator.config.request import Request
from orchestrator.config.schema import SECTIONS
from orchestrator.config.settings import engine_options
from orchestrator.experiment.experiment import as_experiment_errors, first_tree, shown_axes
from orchestrator.loading.encoding import plain
from orchestrator.loading.model_source import ModelSource


def print_catalogue() -> None:
    """Lists the bundled experiments, engines, searches, checks and models."""
    print_table(["experiment=", ""], descriptions("experiment").items(), left=2)
    engines = [(name, ", ".join(engine_class(name).kinds), text) for name, text in descriptions("engine").items()]
    print_table(["engine=", "takes", ""], engines, left=3)
    print_table(["search=", ""], descriptions("search").items(), left=2)
    print_table(["verify", ""], bundled_checks().items(), left=2)
    print(f"Bundled models: {', '.join(BUNDLED)}. `orchestrate list MODEL` shows a model's parameters.")


def _type_name(annotation: Any) -> str:
    if annotation is REQUIRED:
        return ""
    if hasattr(annotation, "__metadata__"):
        return "table"
    return inspect.formatannotation(annotation)


def print_parameters(reference: str) -> None:
    """Loads a model, and lists the engines that take it and the values that can be set."""
    with as_experiment_errors(), ModelSource.of(reference).loaded() as model:
        print(f"{model.name}, {model.description}, runs under: ", end="")
        print(
            ", ".join(name for name in descriptions("engine") if model.kind in engine_class(name).kinds),
            end="\n\n",
        )
        rows = [
            (name, _type_name(annotation), "(required)" if default is REQUIRED else brief(default))
            for name, (annotation, default) in model.parameters.items()
        ]
        print_table(["params.", "type", "default"], rows, left=3)
        if model.constants:
            print("\nConstants, which are set as if their lines had been edited:\n")
            constants = [(name, type(value).__name__, brief(value)) for name, (_, value) in model.constants.items()]
            print_table(["params.", "type", "value"], constants, left=3)


def print_config(request: Request, resolve: bool) -> None:
    """Prints the composed config, as Hydra's --cfg job does. With `resolve`, swept keys take their first values."""
    tree = first_tree(request) if resolve else request.tree(next(request.group_choices()))
    shown = {key: Interpolator(tree).value(key) if resolve else tree[key] for key in tree if key != "hydra"}
    chosen = Interpolator(tree).value("engine")
    engines = [{"name": each["name"], **each, **engine_options(each, request.own_engines)} for each in chosen]
    if isinstance(shown["params"], dict):
        shown["params"] = as_written(shown["params"])
    for key, section in SECTIONS.items():
        if section.variant_field and shown[key]:  # Its defaults depend on the method, so the tree lacks them.
            shown[key] = section.read(section.expand_shorthand(Interpolator(tree).value(key))).as_mapping()
    shown |= {"grid": shown_axes(request), "engine": engines if len(engines) > 1 else engines[0]}
    print(to_yaml(config_without_credentials(plain(shown))), end="")
