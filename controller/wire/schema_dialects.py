"""How the models become JSON Schemas of what is really written, where that is not what a model holds."""

from copy import deepcopy
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from controller.site.products import shipped

_TEXT = {"type": "string"}
_TIME_OF_DAY = r"^\s*(([01]?[0-9]|2[0-3]):[0-5][0-9]|24:00)(:[0-9.]+)?\s*$"
_DAYS = ("mon(day)?", "tue(sday)?", "wed(nesday)?", "thu(rsday)?", "fri(day)?", "sat(urday)?", "sun(day)?")
# JSON Schema's patterns have no flag for ignoring case.
_DAY_NAMES = "".join(f"[{c}{c.upper()}]" if c.isalpha() else c for c in "|".join(_DAYS))
_WEEKDAY = {**_TEXT, "pattern": rf"^\s*({_DAY_NAMES})\s*$", "examples": [day[:3] for day in _DAYS]}
_READ_BY: dict[str, JsonSchemaValue] = {
    "_instant": {**_TEXT, "format": "date-time", "pattern": r"([Zz]|[+-][0-9]{2}:?[0-9]{2})$"},
    "_time_of_day": {**_TEXT, "pattern": _TIME_OF_DAY, "examples": ["07:30"]},
    "_weekday": _WEEKDAY,
    "_short_day": _WEEKDAY,
    "_day": {**_TEXT, "format": "date"},
    "_as_text": {"type": ["string", "integer"]},
    "_beside_the_file": _TEXT,
}
"""What each of the models' own parsers takes, by its name."""


def _parser(schema: Any) -> str:
    return str(getattr(schema["function"]["function"], "__name__", ""))


class Inbound(GenerateJsonSchema):
    """Generates the schema of a message that is received."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def function_plain_schema(self, schema: core_schema.PlainValidatorFunctionSchema) -> JsonSchemaValue:
        """Such as a time zone or an address."""
        return deepcopy(_READ_BY.get(_parser(schema), _TEXT))

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        found = super().default_schema(schema)
        return {key: value for key, value in found.items() if (key, value) != ("default", None)}

    def tagged_union_schema(self, schema: core_schema.TaggedUnionSchema) -> JsonSchemaValue:
        """`discriminator` is OpenAPI's word, and strict validators refuse it."""
        return {key: value for key, value in super().tagged_union_schema(schema).items() if key != "discriminator"}


class Outbound(Inbound):
    """Generates the schema of a published document: what is unknown is left out, and all else is always there."""

    def field_is_required(self, field: Any, total: bool) -> bool:
        inner = field["schema"]
        return bool((inner["schema"] if inner["type"] == "default" else inner)["type"] != "nullable")

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        inner = schema["schema"]
        return self.generate_inner(inner["schema"] if inner["type"] == "nullable" else inner)


class Toml(Inbound):
    """Generates the schema of the site file, with the shorthands that it accepts."""

    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        """TOML has no null."""
        return self.generate_inner(schema["schema"])

    def function_before_schema(self, schema: core_schema.BeforeValidatorFunctionSchema) -> JsonSchemaValue:
        if (parser := _parser(schema)) in _READ_BY:
            return deepcopy(_READ_BY[parser])
        inner = super().function_before_schema(schema)
        return {"anyOf": [{"type": "number"}, inner]} if parser == "_number_or_table" else inner

    def generate(self, schema: Any, mode: Any = "validation") -> JsonSchemaValue:
        whole = super().generate(schema, mode)
        tables = whole["$defs"]
        # A product's table changes a shipped one, and so may leave out anything.
        for name in ("ProductTable", "Trigger", "Recovery"):
            tables[name].pop("required", None)
        tables["ProductTable"]["properties"]["like"] = {"enum": list(shipped())}
        member = tables["MemberTable"]["properties"]
        for name in ("joined", "left"):  # JSON Schema has no word for a date's bounds
            member[name] = deepcopy(_READ_BY["_day"])
        for name, keys in (("prices", ("buy", "sell")), ("forecast", ("load_kw",))):
            own = {key: member[key] for key in keys}
            member[name] = {"type": "object", "properties": own, "additionalProperties": False}
        return whole
