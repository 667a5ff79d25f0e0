"""Makes a parameter's value from the parts that were set, and the file's value or the default for the rest."""

import copy
import enum
import re
import types
from collections import abc
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from difflib import get_close_matches
from typing import Annotated, Any, Union, get_args, get_origin, is_typeddict

import numpy as np

from engines.errors import brief, suggest
from engines.modelling.coercion import Mismatch, convert, convert_like
from engines.modelling.model import REQUIRED, Model, Parameter
from engines.notes import tell
from orchestrator.config.edits import BASE, Edited, key_in, position_in, unedited, with_part
from orchestrator.errors import ExperimentError
from orchestrator.experiment.names import declared, split_name
from orchestrator.loading.records import Recipe, Record, annotations_of, evaluated, is_pydantic, is_record

UNKNOWN = Parameter(REQUIRED, REQUIRED)
NESTED = frozenset((dict, Edited, list))
MAX_LISTED = 100  # of one value's parts


def allowed_types(annotation: Any) -> list[Any]:
    """The types that an annotation allows."""
    if get_origin(annotation) is Annotated:
        return allowed_types(get_args(annotation)[0])
    if get_origin(annotation) in (Union, types.UnionType):
        return [kind for option in get_args(annotation) for kind in allowed_types(option)]
    return [] if annotation in (REQUIRED, Any) else [annotation]


def _arguments_of(annotation: Any, container: type) -> tuple[Any, ...]:
    """The K and V of dict[K, V], or the items of a list or tuple."""
    for option in allowed_types(annotation):
        if isinstance(origin := get_origin(option), type) and issubclass(origin, container):
            return get_args(option)
    return ()


def _is_distribution(kind: Any) -> bool:
    return isinstance(kind, type) and kind.__module__.startswith("engines.") and hasattr(kind, "from_config")


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _entry(parameter: Parameter, key: Any) -> Parameter:
    """The type and the default of one value of a mapping."""
    annotation, default = parameter
    kinds = _arguments_of(annotation, abc.Mapping)
    kind = kinds[1] if len(kinds) == 2 else REQUIRED
    for option in filter(is_typeddict, allowed_types(annotation)):
        kind = annotations_of(option).get(key, REQUIRED)
    return Parameter(kind, default.get(key, REQUIRED) if isinstance(default, Mapping) else REQUIRED)


def _item(parameter: Parameter, place: int) -> Parameter:
    """The type and the default of one item of a list."""
    annotation, default = parameter
    kinds = _arguments_of(annotation, abc.Sequence)
    if len(kinds) == 1 or ... in kinds:
        kind = kinds[0]
    else:
        kind = kinds[place] if -len(kinds) <= place < len(kinds) else REQUIRED
    is_there = _is_sequence(default) and -len(default) <= place < len(default)
    value = default[place] if is_there else REQUIRED
    return Parameter(kind, value.item() if isinstance(value, np.generic) else value)


class Refused(ExperimentError):
    """A parameter's own class raised an error for the values of its parts."""


class Builder:
    """Builds the parameters of one model. It never changes a default, or an object that it is given."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.parameters = {
            name: each._replace(annotation=self._annotation(each.annotation)) for name, each in declared(model).items()
        }
        self._records: dict[type, Record] = {}
        self._fields: dict[tuple[type, int], tuple[Any, dict[str, Parameter]]] = {}
        self._recipes: dict[int, tuple[Any, Recipe]] = {}
        self._told: set[str] = set()

    def _annotation(self, annotation: Any) -> Any:
        """Looks up quoted names within it, as in Optional["Staff"]."""
        found = evaluated(annotation, getattr(self.model.target, "func", self.model.target))
        return annotation if found is REQUIRED else found

    def value(self, name: str, given: Any) -> Any:
        """A parameter's value as the model should receive it."""
        if type(given) in NESTED:
            given = self._built(given, self.parameters.get(name, UNKNOWN), name)
        return self.model.convert(name, given)

    def changed(self, params: Mapping[str, Any], name: str, value: Any) -> dict[str, Any]:
        """A point's parameters, with one of them or a part of one set."""
        root, path = split_name(name, self.model)
        held = Edited({BASE: params[root]} if root in params else {})
        return {**params, root: self.value(root, with_part(held, path, value, root) if path else value)}

    def describe(self, name: str, params: Mapping[str, Any] | None = None) -> Parameter:
        """The type of a parameter or a part, with its value among `params` or else its default."""
        root, path = split_name(name, self.model)
        found = self.parameters.get(root, UNKNOWN)
        if params and root in params:
            found = found._replace(default=params[root])
        for step in path:
            found = self._member(found, step)
        return found

    def part_names(self, depth: int = 3) -> Iterator[str]:
        """The dotted names of the parts that types and defaults show."""
        level = self.parameters
        for _ in range(depth):
            level = {
                f"{name}.{step}": self._member(parameter, str(step))
                for name, parameter in list(level.items())[:MAX_LISTED]
                for step in self._steps(parameter)[:MAX_LISTED]
            }
            yield from level

    def _steps(self, parameter: Parameter) -> list[Any]:
        if kinds := self._kinds(parameter):
            return list(self._fields_of(kinds[0], parameter.default))
        if isinstance(parameter.default, Mapping):
            return [getattr(key, "name", key) for key in parameter.default]
        return list(range(min(len(parameter.default), MAX_LISTED))) if _is_sequence(parameter.default) else []

    def _member(self, parameter: Parameter, step: str) -> Parameter:
        is_position = step.removeprefix("-").isdecimal()
        if is_position and _is_sequence(parameter.default):
            return _item(parameter, int(step))
        if kinds := self._kinds(parameter):
            return self._fields_of(kinds[0], parameter.default).get(step, UNKNOWN)
        return _entry(parameter, key_in(parameter.default, step) if isinstance(parameter.default, Mapping) else step)

    def _kinds(self, parameter: Parameter) -> list[type]:
        """The classes with fields that a value may be of, with the default's first."""
        annotation, default = parameter
        own = [] if default is REQUIRED else [default if isinstance(default, type) else type(default)]
        if isinstance(default, Mapping):
            return []
        kinds = [*own, *(get_origin(option) or option for option in allowed_types(annotation))]
        return [kind for kind in dict.fromkeys(kinds) if is_record(kind)]

    def _record(self, kind: type) -> Record:
        if kind not in self._records:
            self._records[kind] = Record(kind)
        return self._records[kind]

    def _fields_of(self, kind: type, default: Any) -> dict[str, Parameter]:
        instance = default if type(default) is kind else REQUIRED
        if (kind, id(instance)) not in self._fields:  # The instance is kept, so that its id is not reused.
            self._fields[kind, id(instance)] = instance, self._record(kind).fields(instance)
        return self._fields[kind, id(instance)][1]

    def _note(self, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            tell(text)

    def _part(self, given: Any, parameter: Parameter, name: str, strict: bool = True) -> Any:
        """A part, converted as a parameter is. Unless `strict`, a value that does not fit stays as it is."""
        annotation, default = parameter
        value = self._built(given, parameter, name) if type(given) in NESTED else given
        if value is None and default is None:
            return None
        try:
            if allowed_types(annotation):
                return convert(value, annotation)
            if isinstance(default, enum.Enum) or _is_distribution(type(default)):
                return convert(value, type(default))
            return value if default is REQUIRED or default is None else convert_like(value, default)
        except Mismatch as expected:
            if not strict:
                return value
            raise ExperimentError(f"'{name}' of {self.model.name} must be {expected}, not {brief(value)}.") from None

    def _built(self, given: Any, parameter: Parameter, name: str) -> Any:
        if type(given) is list:
            return self._list(given, parameter, name)
        if BASE in given and isinstance(given, Edited):
            given = given.copy()
            base = given.pop(BASE)
            parameter = parameter._replace(default=self._part(base, parameter, name, strict=False))
        annotation, default = parameter
        is_partial = isinstance(given, Edited) and not given.is_whole
        if any(map(_is_distribution, [type(default), *allowed_types(annotation)])):
            return self._distribution(given, parameter, name, is_partial)
        if is_partial and _is_sequence(default) and not hasattr(default, "_fields"):
            return self._with_items(given, parameter, name)
        takes_mapping = dict in allowed_types(annotation) or _arguments_of(annotation, abc.Mapping)
        if (kinds := self._kinds(parameter)) and (not takes_mapping or (is_partial and type(default) in kinds)):
            return self._first_fitting(given, kinds, default, name)
        if is_partial and isinstance(default, int | float | str):
            raise ExperimentError(
                f"Cannot set {name}.{next(iter(given))}: {name} is {brief(default)}, which has no parts. "
                f"Set params.{name} itself."
            )
        if is_partial and not (default is REQUIRED or default is None or isinstance(default, Mapping)):
            raise ExperimentError(f"Cannot set a part of {name}, a {type(default).__name__}. Give its whole value.")
        return self._mapping(given, parameter, name, is_partial)

    def _distribution(self, given: dict[Any, Any], parameter: Parameter, name: str, is_partial: bool) -> Any:
        """A mapping names one distribution, so that another name replaces it."""
        kind = type(parameter.default)
        if is_partial and _is_distribution(kind) and set(given) <= set(self._fields_of(kind, parameter.default)):
            return self._object(given, kind, parameter.default, name)
        inherited = getattr(given, "inherited", ())
        return {key: unedited(value) for key, value in given.items() if key not in inherited}

    def _list(self, given: list[Any], parameter: Parameter, name: str) -> Any:
        annotation, default = parameter
        for kind in self._kinds(Parameter(annotation, default if hasattr(default, "_fields") else REQUIRED)):
            has_order = hasattr(kind, "_fields") or hasattr(kind, "__dataclass_fields__")
            names = list(self._record(kind).arguments)
            fits = len(given) <= len(names) and not _arguments_of(annotation, abc.Sequence)
            if has_order and fits and not _is_distribution(kind):
                return self._object(dict(zip(names, given, strict=False)), kind, REQUIRED, name)
        if NESTED.isdisjoint(kinds := set(map(type, given))) and str not in kinds:
            return given
        items = []
        for place, item in enumerate(given):
            kind, example = _item(parameter, place)
            # A list replaces the default whole, so the default's items only show what type is meant.
            if type(item) in NESTED:
                kind = type(example) if kind is REQUIRED and is_record(type(example)) else kind
                item = self._built(item, Parameter(kind, REQUIRED), f"{name}.{place}")
            elif kind is REQUIRED and isinstance(example, bool | enum.Enum):
                item = self._part(item, Parameter(kind, example), name, strict=False)
            items.append(item)
        return items

    def _with_items(self, given: dict[Any, Any], parameter: Parameter, name: str) -> Any:
        default = parameter.default
        items = list(default)
        for step, value in given.items():
            place = position_in(items, step, name)
            items[place] = self._part(value, _item(parameter, place), f"{name}.{step}")
        if not isinstance(default, np.ndarray):
            return tuple(items) if isinstance(default, tuple) else items
        try:
            return np.array(items)  # Anew, so that an array of whole numbers does not round a fraction.
        except ValueError:
            raise ExperimentError(f"The rows of {name} must stay equally long.") from None

    def _mapping(self, given: dict[Any, Any], parameter: Parameter, name: str, is_partial: bool) -> Any:
        default = parameter.default if isinstance(parameter.default, Mapping) else {}
        edits = given if isinstance(given, Edited) else Edited()
        made: Any = {}
        if is_partial:
            made = copy.copy(default) if isinstance(default, abc.MutableMapping) else dict(default)
        known = dict.fromkeys([*default, *(key for key in given if key not in edits.unchecked)])
        for step, value in given.items():
            if step in edits.inherited and not edits.always_merges:
                continue
            key = self._key(step, parameter, known, is_step=step in edits.replaced)
            if step in edits.unchecked and known and key not in known:
                self._check_new_key(str(step), [str(getattr(each, "name", each)) for each in known], name)
            entry = _entry(parameter, key)
            if entry.default is REQUIRED and isinstance(earlier := edits.replaced.get(step), bool | enum.Enum):
                entry = entry._replace(default=earlier)
            made[key] = self._part(value, entry, f"{name}.{step}", strict=step in edits.replaced)
        if made and made.keys() < default.keys():
            lost = ", ".join(str(key) for key in default if key not in made)
            self._note(
                f"The mapping given for {name} replaces its default whole, and so has no {lost[:200]}. "
                f"To keep the rest, set a part: {name}.{next(iter(given))}."
            )
        return made

    def _key(self, step: Any, parameter: Parameter, known: Collection[Any], is_step: bool) -> Any:
        """A key as the mapping has it. A step of a dotted name is text, whatever the keys are."""
        if not isinstance(step, str):
            return step
        if kinds := _arguments_of(parameter.annotation, abc.Mapping):
            with suppress(Mismatch):
                return convert(step, kinds[0])
        if not is_step:
            return step
        if known and all(type(key) is int for key in known) and step.removeprefix("-").isdecimal():
            return int(step)
        return key_in(known, step)

    def _check_new_key(self, key: str, known: list[str], name: str) -> None:
        """A key close to an existing one is taken for a slip, unless it only has another number, as ward3 has."""
        is_numbered = re.sub(r"\d+", "", key) in {re.sub(r"\d+", "", each) for each in known}
        if not is_numbered and get_close_matches(key.casefold(), [each.casefold() for each in known], cutoff=0.7):
            raise ExperimentError(
                f"{name} has no key '{key}'. {suggest(key, known, 'keys')} To add it, write +params.{name}.{key}=VALUE."
            )
        self._note(f"{name} had no key '{key}', so it is added beside {', '.join(known[:20])}.")

    def _first_fitting(self, given: dict[Any, Any], kinds: list[type], default: Any, name: str) -> Any:
        errors = []
        for kind in kinds:
            try:
                return self._object(given, kind, default, name)
            except ExperimentError as error:
                errors.append(error)
        raise errors[0]

    def _object(self, given: dict[Any, Any], kind: type, default: Any, name: str) -> Any:
        record, fields = self._record(kind), self._fields_of(kind, default)
        recipe = Recipe({}, {})
        if type(default) is kind:
            if id(default) not in self._recipes:
                self._recipes[id(default)] = default, record.recipe(default)
            recipe = self._recipes[id(default)][1]
        arguments, attributes = dict(recipe.arguments), dict(recipe.attributes)
        changes = {self._field_name(step, kind, fields, name): value for step, value in given.items()}
        for field, value in changes.items():
            # A pydantic model's own validators may accept more than its annotations say.
            part = self._part(value, fields.get(field, UNKNOWN), f"{name}.{field}", strict=not is_pydantic(kind))
            is_argument = field in record.arguments or field not in fields
            (arguments if is_argument else attributes)[field] = part
        if unknown := [field for field in recipe.unknown if field not in changes]:
            raise ExperimentError(
                f"Cannot keep the rest of {name}: its {kind.__name__} does not show which '{unknown[0]}' it was "
                f"made with. Add params.{name}.{unknown[0]}=VALUE, or store that argument under its own name."
            )
        for field, parameter in record.arguments.items():
            if parameter.default is REQUIRED and field not in arguments:
                raise ExperimentError(f"{name} needs a value for '{field}'. Add params.{name}.{field}=VALUE.")
        try:
            return record.make(arguments, attributes)
        except Exception as error:
            reason = " ".join(str(error).split("For further information")[0].split())
            raise Refused(f"{kind.__name__} refuses {name}={brief(unedited(given))}: {reason}") from None

    def _field_name(self, step: Any, kind: Any, fields: Mapping[str, Parameter], name: str) -> str:
        if step in fields:
            return step
        if hasattr(kind, "_fields") and str(step).removeprefix("-").isdecimal():
            return kind._fields[position_in(kind._fields, step, name)]
        for field, described in kind.model_fields.items() if is_pydantic(kind) else ():
            if described.alias == step:
                return field
        if self._record(kind).takes_any and not get_close_matches(str(step), list(fields), cutoff=0.7):
            return str(step)
        raise ExperimentError(f"{name}, a {kind.__name__}, has no field '{step}'. {suggest(step, fields, 'fields')}")
