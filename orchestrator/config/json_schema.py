"""Generates the JSON Schema with which editors complete and check an experiment's YAML.

Pydantic describes the checked values. A file may also use shorthands, interpolations and Hydra's own keys, which are
added here. After changing the config, run `python -m orchestrator.config.json_schema` to rewrite the shipped copy.
"""

import json
from collections.abc import Mapping
from typing import Any

from orchestrator.config.own_engines import TARGET
from orchestrator.config.packaged import PACKAGED, descriptions, option_defaults
from orchestrator.config.schema import SECTIONS, Config
from orchestrator.config.section import MappingSection, Section

Schema = dict[str, Any]
SHIPPED = PACKAGED / "experiment.schema.json"
NULL: Schema = {"type": "null"}
TEXT: Schema = {"type": "string"}
INTERPOLATION: Schema = {"$ref": "#/definitions/interpolation"}
# Pydantic leaves the bounds of a union under its own names.
KEYWORDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
HYDRA_KEYS = {
    "defaults": {"description": "Hydra's list of the files and config groups to compose.", "type": "array"},
    "hydra": {"description": "Hydra's own settings, such as sweeper.params.", "type": "object"},
}


def _either(*forms: Schema) -> Schema:
    return {"anyOf": list(forms)}


def _mapping(properties: Mapping[str, Schema]) -> Schema:
    return {"type": "object", "properties": dict(properties), "additionalProperties": False}


def _values(field: Schema) -> Schema:
    """What pydantic says of a field's values, without its annotations."""
    notes = ("title", "description", "default", "must_be")
    values = {KEYWORDS.get(key, key): value for key, value in field.items() if key not in notes}
    if "anyOf" in values:
        values["anyOf"] = [_values(form) for form in values["anyOf"]]
    return values


def _property(field: Schema, values: Schema | None = None) -> Schema:
    notes = {key: field[key] for key in ("description", "default") if key in field}
    return notes | _either(values or _values(field), INTERPOLATION)


def _engine() -> Schema:
    """A name, a bundled engine with its options, a mapping for one of the user's own, or a list of those."""
    bundled = descriptions("engine")
    name = _either(*({"const": name, "description": text} for name, text in bundled.items()), TEXT)
    options: dict[str, Schema] = {option: {} for each in bundled for option in option_defaults("engine", each)}
    known = {"name": name, TARGET: {"description": "Your engine's class, as MODULE.CLASS.", **TEXT}, **options}
    names_bundled = {"properties": {"name": {"enum": list(bundled)}}, "required": ["name"]}
    mapping = {
        "type": "object",
        "properties": known,
        "if": names_bundled,
        "then": {"propertyNames": {"enum": [*known]}},
    }
    return _either(name, mapping, {"type": "array", "items": _either(name, mapping)}, NULL)


def _section(section: type[Section], fields: Schema, experiment: Mapping[str, Schema]) -> Schema:
    """A section as a mapping, as a bare value, or absent. `experiment` holds the top-level keys."""
    if issubclass(section, MappingSection):
        return _either(*map(_values, fields.values()), NULL)
    if section.variant_field:
        choices = {"enum": list(descriptions(section.key))}
        fields = {**fields, section.variant_field: {**fields[section.variant_field], **choices}}
    properties = {name: _property(field) for name, field in fields.items()}
    if section.holds_experiment:
        properties |= {key: {"$ref": f"#/properties/{key}"} for key in experiment}
    forms = [_mapping(properties), NULL]
    if section.shorthand:
        # Only a bare value is shorthand; a mapping must have the section's keys.
        forms.append({**_values(fields[section.shorthand]), "not": {"type": "object"}})
    if section.is_repeatable and section.shorthand:
        several = {"type": "array", "minItems": 1, "items": _either(_mapping(properties), TEXT)}
        forms += [several, _mapping(properties | {section.shorthand: several})]
    if section.holds_experiment or "" in section.file_fields:
        forms.append(TEXT)
    if isinstance(section.expand_shorthand(True), Mapping):
        forms.append({"type": "boolean"})
    return _either(*forms)


def experiment_schema() -> Schema:
    """The schema of an experiment's file, in draft 7, which editors know best."""
    generated = Config.model_json_schema()
    fields, properties = generated["properties"], {}
    for key, field in fields.items():
        if key in SECTIONS:
            own = generated["$defs"][SECTIONS[key].__name__]
            properties[key] = _property(own, _section(SECTIONS[key], own["properties"], fields))
        elif key == "engine":
            properties[key] = _property(field, _engine())
        elif field.get("type") == "object":  # A heading with nothing under it is null.
            properties[key] = _property(field, _either(_values(field), NULL))
        else:
            properties[key] = _property(field)
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "description": generated["description"],
        **_mapping(properties | HYDRA_KEYS),
        "definitions": {"interpolation": {**TEXT, "pattern": r"\$\{|^\?\?\?$"}},
    }


if __name__ == "__main__":
    SHIPPED.write_text(json.dumps(experiment_schema(), indent=1) + "\n", encoding="utf-8")
