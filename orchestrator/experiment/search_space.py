"""The space of `search=adaptive`, in which points are made as the search asks for them.

A resumed run has no config files to expand, so a `SearchSpace` holds all that it takes to make a point. Before the run,
the experiment's points are probes: the ends of each range and every choice, expanded as a grid's values are. They let
every check of a model, an engine or an input file see what the search may ask for. The search's designs replace them.
"""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from engines.modelling.model import Model
from engines.search.space import Range, Space
from orchestrator.common import limits
from orchestrator.config.edits import BASE, Edited, as_written, dotted_items, is_within, unedited, with_part
from orchestrator.config.overrides import axis_values
from orchestrator.config.request import Request
from orchestrator.config.schema import Search
from orchestrator.config.settings import Settings
from orchestrator.errors import ExperimentError
from orchestrator.experiment.names import flattened, split_name
from orchestrator.experiment.parts import Builder, Refused
from orchestrator.experiment.points import Point, full_key, points_at, shown_parts, with_parts_shown
from orchestrator.experiment.ranges import ends_of, long_forms, read_range
from orchestrator.loading.encoding import canonical
from orchestrator.loading.labels import labels

CHOICES, RANGES = "search.choices.", "search.ranges."
MAX_CORNERS = 1024  # that are tried for a first probe
Places = dict[str, int]  # the place of a probe's value on each axis


class Choice(NamedTuple):
    """One value of a parameter, as the model gets it; or of a part of one, as it was given."""

    value: Any
    file: str | None = None  # the table that it was read from, by which it is shown


@dataclasses.dataclass(frozen=True)
class SearchSpace:
    """What is searched, by the name of a parameter or of a part, and what stays fixed."""

    base: Mapping[str, Any]  # the parameters of one point, in which the searched ones are replaced
    ranges: Mapping[str, Range]
    choices: Mapping[str, Sequence[Choice]]
    parts: Sequence[str]  # those that get a column

    @property
    def dimensions(self) -> Space:
        """The space as the method sees it, with numbers in place of the choices."""
        return Space(self.ranges, {name: list(range(len(each))) for name, each in self.choices.items()})

    def point(self, design: Mapping[str, Any], builder: Builder, settings: Settings) -> Point:
        """The point at a design of `dimensions`."""
        params, files = dict(self.base), {}
        parts = defaultdict(list)
        for name in sorted(design, key=lambda name: name.count(".")):  # A whole comes before its parts.
            value, file = self.choices[name][design[name]] if name in self.choices else Choice(design[name])
            root, path = split_name(name, builder.model)
            if path:
                parts[root].append((path, value))
            else:
                params[root] = value if name in self.choices else builder.value(root, value)
            if file:
                files[name] = file
        for root, changes in parts.items():
            # All at once, since a class may refuse the values in between.
            edited = Edited({BASE: params[root]})
            for path, value in changes:
                edited = with_part(edited, path, value, root, merges=False)
            params[root] = builder.value(root, edited)
        (point,) = with_parts_shown([Point(params, files, settings)], builder, self.parts)
        return point

    def shown_in(self, search: Search) -> Search:
        """The section for config.yaml: each range as it was taken, and the choices with those of a grid."""
        ranges = {name: dataclasses.asdict(each) for name, each in self.ranges.items()}
        choices = {name: labels([file or value for value, file in each]) for name, each in self.choices.items()}
        return search.replace(ranges=ranges, choices=choices)


def open_space(
    request: Request, tree: Mapping[str, Any], model: Model, search: Search, fed: Sequence[str]
) -> tuple[SearchSpace, list[Point]]:
    """Checks the ranges and choices against the model, and returns their space with its probes."""
    builder = Builder(model)
    if swept_range := next((key for key in request.axes if key.startswith(RANGES)), None):
        raise ExperimentError(f"A range needs brackets. Write '{swept_range}=[LOW,HIGH]'.")
    forms = long_forms(search.ranges or {})
    listed = _listed_values(request, model, search, forms)
    _check_names(request, tree, model, [*forms, *listed])
    ranges = {name: read_range(name, form, builder.describe(name)) for name, form in forms.items()}
    axes = {name: ends_of(each) for name, each in ranges.items()} | listed
    limits.check_points(sum(map(len, axes.values())), "search.choices")

    swept = {f"params.{name}": values for name, values in axes.items()}

    def expand(places: Sequence[Places]) -> list[Point]:
        rows = [{f"params.{name}": axes[name][place] for name, place in each.items()} for each in places]
        return points_at(request, builder, swept, rows, fed)

    parts = [name for name in axes if split_name(name, model)[1]]
    places = _probed_places({name: len(values) for name, values in axes.items()}, parts, expand)
    probes = expand(places)

    choices = {}
    for name, values in listed.items():
        if name in parts:
            choices[name] = [Choice(unedited(value)) for value in values]
        else:
            own = [probes[0], *(probe for probe, each in zip(probes, places, strict=True) if each[name])]
            choices[name] = [_whole_choice(name, probe) for probe in own]
    space = SearchSpace(probes[0].params, ranges, choices, list(shown_parts(request, builder, swept)))
    designs = [
        {name: axes[name][place] if name in ranges else place for name, place in each.items()} for each in places
    ]
    points = [space.point(design, builder, probes[0].settings) for design in designs]
    for made, expanded in zip(points, probes, strict=True):
        _check_same(made, expanded)
    return dataclasses.replace(space, choices={name: _distinct(each) for name, each in choices.items()}), points


def _probed_places(
    sizes: Mapping[str, int], parts: Sequence[str], expand: Callable[[Sequence[Places]], object]
) -> list[Places]:
    """The first probe has the first value of every axis, and each of the others differs from it in one.

    A class may refuse some combinations of its `parts`. The first probe is then another corner, and those of the others
    that it refuses are left out. If it refuses every corner, the first stays, so that expanding it gives the error.
    """

    def is_accepted(places: Places) -> bool:
        try:
            expand([places])
        except Refused:
            return False
        return True

    first = dict.fromkeys(sizes, 0)
    if parts:
        combinations = itertools.islice(itertools.product(*(range(sizes[name]) for name in parts)), MAX_CORNERS)
        corners = (first | dict(zip(parts, each, strict=True)) for each in combinations)
        first = next(filter(is_accepted, corners), first)
    probed = [first]
    for name, size in sizes.items():
        others = [first | {name: place} for place in range(size) if place != first[name]]
        probed += filter(is_accepted, others) if name in parts else others
    return probed


def _listed_values(
    request: Request, model: Model, search: Search, ranged: Mapping[str, Any]
) -> dict[str, Sequence[Any]]:
    """The values of each choice. A swept parameter is a choice too, unless the search names it itself."""
    listed = {
        str(name).removeprefix("params."): axis_values(values, f"{CHOICES}{name}")
        for name, values in (search.choices or {}).items()
    }
    for key, axis in request.axes.items():
        full = full_key(key, model) if axis.kind == "grid" else key
        name = full.removeprefix("params.")
        if key.startswith(CHOICES):  # typed as search.choices.rule=fifo,priority
            listed[key.removeprefix(CHOICES).removeprefix("params.")] = axis.values
        elif axis.kind == "group" or not full.startswith("params."):
            raise ExperimentError(
                f"search=adaptive chooses among parameters' values, so {key} cannot be swept with it. "
                "Run one experiment for each value, or use search=select."
            )
        elif name not in listed and name not in ranged:
            listed[name] = axis.values
        elif axis.kind != "grid":
            raise ExperimentError(f"{key} is both swept and searched. Keep it in one place.")
    if twice := [name for name in listed if name in ranged]:
        raise ExperimentError(f"{twice[0]} is in both search.ranges and search.choices. Keep it in one of them.")
    return listed


def _check_names(request: Request, tree: Mapping[str, Any], model: Model, names: list[str]) -> None:
    """Refuses a search of nothing, of a setting, or of what is fixed. A whole may be fixed, and a part searched."""
    if not names:
        raise ExperimentError(
            "search=adaptive needs something to search. Add 'search.ranges.NAME=[LOW,HIGH]' or search.choices.NAME=A,B."
        )
    fixed = list(flattened(as_written(tree["params"]), model)) if isinstance(tree["params"], Mapping) else []
    for each in request.fixed:
        if each.key.startswith("params.") and each.prefix != "~":
            fixed += [key for key, _ in dotted_items(each.key.removeprefix("params."), each.values[0])]
    swept = {key.removeprefix("params.") for key in request.axes}  # As ever, a sweep replaces a fixed value.
    for name in names:
        if not full_key(name, model).startswith("params.") and name not in model.constants:
            raise ExperimentError(
                f"{name} is no parameter of {model.name}, so it cannot be searched. Run one experiment for each value."
            )
        if name not in swept and (clash := next((key for key in fixed if is_within(key, name)), None)):
            raise ExperimentError(
                f"{clash} is both fixed in params and searched. Remove it from one of them; "
                f"on the command line, '~params.{clash}' removes a file's value."
            )


def _whole_choice(name: str, probe: Point) -> Choice:
    if name not in probe.params:
        raise ExperimentError(f"{name} holds several constants. Search each by its own name, as in {name}.NAME.")
    return Choice(probe.params[name], probe.config.get(name))


def _distinct(choices: Sequence[Choice]) -> list[Choice]:
    return list({canonical(each.value): each for each in choices}.values())


def _check_same(made: Point, expanded: Point) -> None:
    """Refuses a space that would not make the point that a grid does, as when a value is interpolated from another."""
    differing = [
        f"params.{name}"
        for name, value in expanded.params.items()
        if value is not made.params.get(name) and canonical(value) != canonical(made.params.get(name))
    ]
    settings = vars(made.settings)
    differing += [key for key, value in vars(expanded.settings).items() if canonical(value) != canonical(settings[key])]
    if differing:
        raise ExperimentError(
            f"{differing[0]} is worked out from a searched value, which search=adaptive cannot follow. "
            "Work it out in the model instead, or list the designs in a grid and use search=select."
        )
