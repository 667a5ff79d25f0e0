"""Expands a request into design points, each checked against the model."""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from engines.errors import brief
from engines.modelling.model import REQUIRED, Model
from engines.notes import tell
from orchestrator.common import limits
from orchestrator.config.edits import BASE, dotted_items, is_within, unedited, with_param
from orchestrator.config.interpolation import Interpolator, leaves
from orchestrator.config.overrides import Override
from orchestrator.config.packaged import defaults
from orchestrator.config.request import Request
from orchestrator.config.schema import PER_POINT, Config
from orchestrator.config.settings import Settings, read_settings
from orchestrator.errors import ExperimentError
from orchestrator.experiment.design_space import Allocations, sampled_places
from orchestrator.experiment.designs import LABELS, design_rows
from orchestrator.experiment.names import flattened, split_name
from orchestrator.experiment.parts import Builder
from orchestrator.experiment.table_params import read_sheet, sheet_of
from orchestrator.experiment.text_parameters import is_truth_word, text_parameters
from orchestrator.loading.encoding import plain

SWEEPABLE = ("params", "engine", "observe", *PER_POINT)
MAX_PARTS_SHOWN = 12  # of a swept mapping


class Point(NamedTuple):
    """One combination of parameter values and settings, which is replicated."""

    params: Mapping[str, Any]
    config: Mapping[str, Any]  # the swept keys that are no parameters, and the parts of parameters that were set
    settings: Settings


def full_key(name: str, model: Model, in_row: bool = False) -> str:
    """What a bare name in a grid or a design stands for."""
    if name.startswith(("params.", "engine.")) or (name not in model.parameters and name in PER_POINT):
        return name
    if name in LABELS and name not in model.parameters and (in_row or not model.takes_any):
        return f"_label.{name}"
    if name not in model.parameters and name in defaults():
        return name
    return f"params.{name}"


def _typed_in_order(request: Request, swept: Collection[str]) -> list[Override]:
    """The typed sweeps of parameters, and the single values that must be set again after what they overlap."""
    earlier = set(swept) - {each.key for each in request.overrides if each.swept}
    from_file, ordered = set(earlier), []
    for each in request.overrides:
        if not each.key.startswith("params.") or each.prefix == "~":
            continue
        set_keys = [key for key, _ in dotted_items(each.key, each.values[0])]
        is_inside = any(is_within(key, outer) for key in set_keys for outer in earlier)
        if each.swept or is_inside or any(is_within(key, each.key) for key in earlier - from_file):
            ordered.append(each)
            earlier.add(each.key)
    return ordered


class _Expander:
    """Makes points, converting each distinct value and checking each distinct set of settings only once."""

    def __init__(self, request: Request, builder: Builder, fed: Sequence[str], swept: Collection[str]) -> None:
        model = builder.model
        self.request, self.model, self.builder, self.fed = request, model, builder, fed
        self._typed = _typed_in_order(request, swept)
        self._typed_axes = {each.key for each in self._typed if each.swept}
        self.groups = [key for key, axis in request.axes.items() if axis.kind == "group"]
        self._sheets = {name: sheet_of(model, name) for name in model.parameters}
        self._variants: dict[Any, tuple[dict[str, Any], set[Any]]] = {}
        self._settings: dict[Any, Settings] = {}
        self._converted: dict[tuple[str, int], tuple[Any, Any]] = {}
        self.texts: set[str] = set()  # the parameters in which a word such as NO is no boolean
        self._checked_names: set[tuple[str, ...]] = set()

    def point(self, values: Mapping[str, Any]) -> Point:
        """The point with these swept values, by their full keys."""
        choices = {key: values[key] for key in self.groups}
        variant = tuple(map(str, choices.values()))
        if variant not in self._variants:
            tree = self.request.tree(choices)
            if not isinstance(tree["params"], Mapping):
                raise ExperimentError(f"params must map names to values, not be {brief(tree['params'])}.")
            self._variants[variant] = tree, {place[0] for place, _ in leaves(tree) if place[0] in SWEEPABLE}
        base, interpolated = self._variants[variant]
        tree, config = {**base, "params": dict(base["params"])}, {}
        parts = []
        for key, value in values.items():
            if not key.startswith("params."):
                config[key.removeprefix("_label.").lstrip("+")] = value
                if key not in choices and not key.startswith("_label."):
                    Request.set(tree, key, value)
                continue
            name = key.removeprefix("params.")
            if isinstance(value, str) and self._sheets.get(name):
                config[name] = value
            if key in self._typed_axes:
                continue
            if "." in name or isinstance(value, dict):
                parts.append((name, value))
            else:
                tree["params"][name] = value
        for name, value in sorted(parts, key=lambda part: part[0].count(".")):  # A whole comes before its parts.
            tree["params"] = with_param(tree["params"], name, value, merges=False)
        for key, given, swept, prefix in self._typed:
            Request.set(tree, key, values[key] if swept else given[0], adds=bool(prefix))
        resolver = Interpolator(tree)
        params = resolver.value("params") if "params" in interpolated else tree["params"]
        if interpolated - {"params"}:
            return Point(self._params(params), config, read_settings(resolver.value, self.request.own_engines))
        identity = (
            variant,
            repr([item for item in config.items() if item[0].startswith(SWEEPABLE)]) if config else "",
        )
        if identity not in self._settings:
            self._settings[identity] = read_settings(resolver.value, self.request.own_engines)
        return Point(self._params(params), config, self._settings[identity])

    def _convert(self, name: str, value: Any) -> Any:
        if name in self.texts and is_truth_word(value):
            return value
        if (sheet := self._sheets.get(name)) is None:
            return self.builder.value(name, value)
        if isinstance(value, dict):
            value = {"table" if key == BASE else key: item for key, item in value.items()}
        value = unedited(value)
        return read_sheet(sheet, self.model, name, value, self.request.folder_of(f"params.{name}"))

    def _params(self, given: Mapping[str, Any]) -> dict[str, Any]:
        given = flattened(given, self.model)
        if (names := tuple(given)) not in self._checked_names:
            self.model.check_names((*names, *self.fed))
            if twice := [name for name in names if name in self.fed]:
                raise ExperimentError(f"{twice[0]} is given a value and is also in inputs. Keep one of them.")
            self._checked_names.add(names)
        params = {}
        for name, value in given.items():
            if (name, id(value)) not in self._converted:  # The value is kept, so that its id is not reused.
                self._converted[name, id(value)] = value, self._convert(name, value)
            params[name] = self._converted[name, id(value)][1]
        return params


def expand_points(
    request: Request, tree: dict[str, Any], model: Model, sample: int | None = None, fed: Sequence[str] = ()
) -> list[Point]:
    """Design rows are outermost, and the last axis moves fastest. A space above `sample` is sampled uniformly.

    The parameters in `fed` get their values later.
    """
    axes = {full_key(key, model) if axis.kind == "grid" else key: axis for key, axis in request.axes.items()}
    size = math.prod(len(axis.values) for axis in axes.values())
    limits.check_points(min(size, sample or size), "The grid")
    for key, axis in axes.items():
        head = key.partition(".")[0]
        if axis.kind != "group" and (key == "engine" or (head in defaults() and head not in SWEEPABLE)):
            way_out = "List them: engine=A,B." if key == "engine" else "Run one experiment for each value."
            raise ExperimentError(f"{key} cannot be swept, since it holds for the whole run. {way_out}")
        if axis.kind == "key":
            request.check_key(tree, key)
    designs = tree["designs"] if type(tree["designs"]) not in (str, dict, list) else Interpolator(tree).value("designs")
    rows = design_rows(designs, model, tree["params"] if isinstance(tree["params"], Mapping) else {})
    count = rows.size if isinstance(rows, Allocations) else len(rows)
    columns = [axis.values for axis in axes.values()]
    chosen: Iterable[tuple[Mapping[str, Any], Iterable[Sequence[Any]]]]
    if sample and size * count > sample:
        seed = Config.checked("seed", Interpolator(tree).value("seed"))
        chosen = (
            (rows[row], [[column[place] for column, place in zip(columns, places, strict=True)]])
            for row, *places in sampled_places([count, *map(len, columns)], sample, seed)
        )
    else:
        limits.check_points(size * count, "designs" if size == 1 else "The experiment")
        chosen = ((row, itertools.product(*columns)) for row in rows)
    names = rows[0] if isinstance(rows, Allocations) else {name: None for row in rows for name in row}
    keys = {name: full_key(name, model, in_row=True) for name in names}
    if model.takes_any and (labels := [name for name, key in keys.items() if key.startswith("_label.")]):
        tell(f"'{labels[0]}' labels the designs. It is not passed to {model.name}, which has no argument of that name.")
    for key in keys.values():
        if key in axes and axes[key].kind == "grid":
            raise ExperimentError(f"{key} is in both designs and grid. Keep it in one of them.")
        if not key.startswith((*SWEEPABLE, "_label.")) or key == "engine":
            raise ExperimentError(f"{key} cannot be part of a design, since it holds for the whole run.")
    builder = Builder(model)
    expander, points = _Expander(request, builder, fed, [*keys.values(), *axes]), []
    swept = {key: axis.values for key, axis in axes.items() if key.startswith("params.")}
    named = {name for name, key in keys.items() if key.startswith("params.")}
    listed = [] if isinstance(rows, Allocations) else rows
    given = ({name: value for name, value in row.items() if name in named} for row in listed)
    expander.texts = text_parameters(swept, given, builder.parameters)
    parts = _part_names(builder, keys.values())
    parts |= shown_parts(request, builder, {key: axis.values for key, axis in axes.items()})
    for row, combinations in chosen:
        values = {keys[name]: value for name, value in row.items() if not request.is_overridden(keys[name], [value])}
        for combination in combinations:
            points.append(expander.point({**values, **dict(zip(axes, combination, strict=True))}))
    for name, key in keys.items():
        if not isinstance(rows, Allocations):
            parts |= _keys_of_mappings(builder, key, [row[name] for row in rows if name in row])
        if key in PER_POINT and any(key in point.config for point in points):
            points = _with_setting_shown(points, key)
    return with_parts_shown(fill_defaults(points, model), builder, parts)


def points_at(
    request: Request,
    builder: Builder,
    axes: Mapping[str, Sequence[Any]],
    rows: Iterable[Mapping[str, Any]],
    fed: Sequence[str],
) -> list[Point]:
    """Some of the points of a grid of parameters. Each row has a value from each axis, by its full key."""
    expander = _Expander(request, builder, fed, axes)
    expander.texts = text_parameters(axes, [], builder.parameters)
    return [expander.point(row) for row in rows]


def shown_parts(request: Request, builder: Builder, axes: Mapping[str, Sequence[Any]]) -> dict[str, None]:
    """The parts of parameters that get a column: those that are swept or set, or differ between swept mappings."""
    fixed = [each.key for each in request.fixed if each.prefix != "~"]
    parts = _part_names(builder, [*axes, *fixed])
    for key, values in axes.items():
        parts |= _keys_of_mappings(builder, key, values)
    return parts


def _with_setting_shown(points: list[Point], key: str) -> list[Point]:
    """A design that leaves out a setting, such as its replications, shows the one that it runs with."""
    return [
        point if key in point.config else point._replace(config={**point.config, key: getattr(point.settings, key)})
        for point in points
    ]


def _part_names(builder: Builder, keys: Iterable[str]) -> dict[str, None]:
    names = [key.removeprefix("params.") for key in keys if key.startswith("params.")]
    return {name: None for name in names if split_name(name, builder.model)[1]}


def _keys_of_mappings(builder: Builder, key: str, values: Sequence[Any]) -> dict[str, None]:
    """The parts that differ between the mappings of a sweep, if they are few enough for a column each."""
    if not key.startswith("params.") or not any(isinstance(value, dict) for value in values):
        return {}
    flat = [dict(dotted_items(key, value)) for value in values]
    names = {name: None for each in flat for name in each}
    varied = [name for name in names if len({repr(each.get(name)) for each in flat}) > 1]
    return _part_names(builder, varied) if len(varied) <= MAX_PARTS_SHOWN else {}


def with_parts_shown(points: list[Point], builder: Builder, names: Iterable[str]) -> list[Point]:
    """Gives each of these parts a column, with the value that the model gets."""
    for name in names:
        values = [builder.describe(name, point.params).default for point in points]
        if any(value is not REQUIRED for value in values):
            points = [
                point._replace(config={**point.config, name: None if value is REQUIRED else plain(value)})
                for point, value in zip(points, values, strict=True)
            ]
    return points


def fill_defaults(points: list[Point], model: Model) -> list[Point]:
    """Where only some points name a parameter, the others get its default, so that its column is true."""
    names = {name: None for point in points for name in point.params}

    def filled(point: Point) -> Point:
        known = {name: default for name, default in model.defaults(point.params).items() if name in names}
        return point._replace(params={**known, **point.params})

    return [point if len(point.params) == len(names) else filled(point) for point in points]


def with_settings(points: list[Point], change: Callable[[Settings], Settings]) -> list[Point]:
    """Points that shared their settings still do."""
    changed = {key: change(each) for key, each in {id(point.settings): point.settings for point in points}.items()}
    return [Point(params, config, changed[id(settings)]) for params, config, settings in points]
