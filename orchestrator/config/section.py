"""The base classes of the typed config: how values are checked, and what a section can declare about itself.

Pydantic does the checking. Values are first converted as a model's parameters are, so that `1e3` is a whole number
and `yes` is true, and a refusal is put in the words that its field gives.
"""

import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from engines.errors import brief, suggest
from engines.modelling.coercion import Mismatch, convert
from orchestrator.errors import ExperimentError

NO_PLUGINS = "PYDANTIC_DISABLE_PLUGINS"
Lookup = Callable[[str], Any]  # gives the value of a top-level key, as the user wrote it


def setting(default: Any, description: str, must_be: str = "", **constraints: Any) -> Any:
    """A field. `must_be` completes the sentence "KEY must be ...", and the constraints are pydantic's."""
    return Field(default, description=description, json_schema_extra={"must_be": must_be}, **constraints)


def satisfies(is_valid: Callable[[Any], object]) -> AfterValidator:
    """A constraint that pydantic has no keyword for. Null passes it."""

    def validate(value: Any) -> Any:
        if value is not None and not is_valid(value):
            raise ValueError
        return value

    return AfterValidator(validate)


NOT_EMPTY = satisfies(bool)
Text = Annotated[str | None, NOT_EMPTY]
Names = Annotated[list[str] | str | None, NOT_EMPTY]


class Fields(BaseModel):
    """Typed values that came from a mapping, and can be turned back into one."""

    # Validators are built on first use, so that a run pays only for the sections that it has.
    model_config = ConfigDict(defer_build=True, extra="forbid")

    _original: dict[str, Any] | None = None

    @classmethod
    def checked(cls, name: str, value: Any, shown_as: str | None = None) -> Any:
        """The value as the field's type. If it is not valid, the error calls it `shown_as`."""
        default = cls.__pydantic_fields__[name].default
        if type(value) is type(default) and not isinstance(value, dict | list) and value == default:
            return value  # Most values are defaults, and building a validator takes milliseconds.
        annotation, validate, must_be = _rule(cls, name)
        try:
            return validate(convert(value, annotation))
        except (Mismatch, ValidationError):
            raise ExperimentError(f"{shown_as or name} must be {must_be}, not {brief(value)}.") from None

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        """Takes values unchecked, so that what another version stored loads. Absent keys get their defaults."""
        loaded = cls.model_construct(**{name: stored[name] for name in cls.model_fields if name in stored})
        loaded._original = dict(stored)
        return loaded

    def as_mapping(self) -> dict[str, Any]:
        """The values in the form that YAML has them. A stored mapping comes back with the keys that it had."""
        mapping = dict(self._original or {})
        for name, value in vars(self).items():
            if self._original is None or name in self.model_fields_set:
                mapping[name] = value.as_mapping() if isinstance(value, Fields) else value
        return mapping

    def replace(self, **changes: Any) -> Self:
        """A copy with some values changed. They are not checked."""
        return self.model_copy(update=changes)


@contextmanager
def _without_plugins() -> Iterator[None]:
    """Keeps pydantic from searching every installed package for plugins, which have no business with our validators."""
    is_set = NO_PLUGINS in os.environ
    os.environ.setdefault(NO_PLUGINS, "__all__")
    try:
        yield
    finally:
        if not is_set:
            os.environ.pop(NO_PLUGINS, None)


@functools.cache
def _rule(owner: type[Fields], name: str) -> tuple[Any, Callable[[Any], Any], object]:
    """A field's type, its validator and its `must_be`. Cached, since a sweep may check a value for each point."""
    field = owner.model_fields[name]
    constrained: Any = Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation
    assert isinstance(field.json_schema_extra, dict)
    with _without_plugins():
        validator = TypeAdapter(constrained).validator
    return field.annotation, validator.validate_python, field.json_schema_extra["must_be"]


class Section(Fields):
    """The value of one top-level key.

    The layers below `features` know a section only by what it declares here, and never by its key.
    """

    key: ClassVar[str]

    # How it is written. Among the names of fields, "" stands for the section's own bare value.
    shorthand: ClassVar[str | None] = None  # the field that a bare value sets, as in search=ordinal
    list_fields: ClassVar[tuple[str, ...]] = ()  # where a,b,c is one list and no sweep
    is_repeatable: ClassVar[bool] = False  # a list of sections may stand for it, or in its shorthand's field
    parameter_fields: ClassVar[tuple[str, ...]] = ()  # mappings of parameters, whose names stay dotted
    path_fields: ClassVar[tuple[str, ...]] = ()  # paths, relative to the file that gives them
    file_fields: ClassVar[tuple[str, ...]] = ()  # paths only if they look like a file's name
    variant_field: ClassVar[str | None] = None  # chooses a method; if it changes, the other fields do not carry over
    is_verbatim: ClassVar[bool] = False  # on the command line, its bare value is text and never a sweep
    holds_experiment: ClassVar[bool] = False  # its keys are those of another experiment, which runs first

    # What it can be combined with.
    excludes: ClassVar[tuple[str, ...]] = ()
    exclusion: ClassVar[str] = "{key} cannot be combined with {other}. Drop one of them."
    implied_by: ClassVar[str | None] = None  # the key with which this section is present even if not given

    # What it means for the run.
    is_question: ClassVar[bool] = False  # until it is answered, the planned work is only a guess
    reads_upstream: ClassVar[bool] = False
    points_are_designs: ClassVar[bool] = True  # false if the points are parts of one answer, and no alternatives
    supplied_model: ClassVar[str | None] = None  # the model to run, in place of the user's
    stream_labels: ClassVar[tuple[str, ...]] = ()  # keys of a point's config that give it its own random numbers
    hidden_labels: ClassVar[tuple[str, ...]] = ()  # columns that vary, but do not tell points apart

    @classmethod
    def expand_shorthand(cls, value: Any) -> Any:
        """A bare value becomes a mapping, which further overrides can add to."""
        if cls.shorthand and isinstance(value, str | list | tuple):
            return {cls.shorthand: value}
        return value

    @classmethod
    def check_combination(cls, given: Lookup) -> None:
        """Refuses the other keys that this one cannot go with, before any value is checked."""
        for other in cls.excludes:
            if given(other):
                raise ExperimentError(cls.exclusion.format(key=cls.key, other=other))

    @classmethod
    def read(cls, given: Any) -> Self:
        """Checks what the user gave, once its shorthand is expanded."""
        names = cls.model_fields
        if not isinstance(given, Mapping):
            raise ExperimentError(f"{cls.key} must be a mapping with the keys {', '.join(names)}, not {brief(given)}.")
        for name in given:
            if name not in names:
                raise ExperimentError(
                    f"'{cls.key}.{name}' is not a key of an experiment. {suggest(name, names, 'keys')}"
                )
        values = {name: cls.checked(name, given[name], f"{cls.key}.{name}") for name in names if name in given}
        section = cls.model_construct(**values)
        section.complete()
        return section

    def complete(self) -> None:
        """Checks the fields against one another, and puts them in their usual form."""

    def check_with(self, config: Any) -> None:
        """Checks the fields against those of the other sections of `config`."""

    def upstream_params(self) -> Sequence[str]:
        """The parameters whose values come from upstream."""
        return ()

    def compared_params(self) -> Sequence[str]:
        """The parameters by which points are looked up later, so that their values must be stored in full."""
        return ()

    def further_engines(self) -> Sequence[str]:
        """Engines that must run beside the chosen ones."""
        return ()

    def sample_size(self) -> int | None:
        """How many designs can be looked at, if no list of them all is needed."""
        return None

    def results_folder(self) -> str | None:
        """The folder of an earlier run that is read."""
        return None

    def fixed_on_resume(self) -> dict[str, Any]:
        """What must not change when a folder is continued, by the words that a refusal calls it."""
        return {}

    def fixed_once_fed(self) -> Any:
        """What must not change once points that were fed from upstream have results."""
        return self.as_mapping() if self.reads_upstream or self.holds_experiment else None


class MappingSection(Section):
    """A section whose keys are the user's to choose. Its one field holds the whole mapping."""

    @classmethod
    def read(cls, given: Any) -> Self:
        (name,) = cls.model_fields
        section = cls.model_construct(**{name: cls.checked(name, given, cls.key)})
        section.complete()
        return section

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        (name,) = cls.model_fields
        values: dict[str, Any] = {name: dict(stored)}
        return cls.model_construct(**values)

    def as_mapping(self) -> dict[str, Any]:
        (mapping,) = vars(self).values()
        return dict(mapping)
