"""Reads a TOML file into a pydantic model, with errors that name the key and what to do.

Profiles, site files and drill scripts all come through here.
"""

import codecs
import difflib
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, ValidationInfo, model_validator
from pydantic_core import ErrorDetails, PydanticCustomError

from drivers.common.errors import InputError

MAX_BYTES = 4_000_000
_MAX_LISTED = 5


class Table(BaseModel):
    """A TOML table. Types are strict, and an unknown key is an error."""

    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if isinstance(data, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in data:
                if key not in known:
                    raise key_error(key, f"unknown key; {suggest(key, known)}")
        return data


def key_error(key: str, problem: str) -> PydanticCustomError:
    """An error about one key of the table that is being validated."""
    return PydanticCustomError("key", "{problem}", {"key": key, "problem": problem})


def suggest(word: str, known: Iterable[str]) -> str:
    """Advice for an unknown name: the nearest known one, or the whole list."""
    names = sorted(known)
    nearest = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.55)
    return f'did you mean "{nearest[0]}"?' if nearest else f"use one of: {', '.join(names)}"


def _beside_the_file(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or "\0" in str(value):
        raise ValueError("must be a path in quotes")
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / value


RelativePath = Annotated[Path, BeforeValidator(_beside_the_file)]
"""A path that is taken from the folder of the file that names it."""

T = TypeVar("T", bound=BaseModel)


def read_toml(path: Path, model: type[T]) -> T:
    """Read and validate `path`, or raise InputError."""
    return validate_toml(path, parse_toml(path), model)


def parse_toml(path: Path) -> dict[str, Any]:
    """The file's tables, not yet validated. Raises InputError."""
    text = decode(read_bytes(path, MAX_BYTES)).replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        advice = "write `key = value`, with text in straight quotes and a decimal point in numbers"
        raise InputError(f"{path}: not valid TOML: {error}; {advice}") from None


def validate_toml(path: Path, data: Mapping[str, Any], model: type[T]) -> T:
    """`data` as parsed from `path`, which the messages name. Raises InputError."""
    try:
        return model.model_validate(data, context={"folder": path.parent.resolve()})
    except ValidationError as error:
        raise InputError("\n".join(f"{path}: {line}" for line in explain(error, data))) from None


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a file that a user named, refused at once when it is longer than `limit`."""
    try:
        with path.open("rb") as file:
            content = b"" if path.stat().st_size > limit else file.read(limit + 1)
            if path.stat().st_size > limit or len(content) > limit:
                raise InputError(f"{path}: larger than the limit of {limit / 1e6:g} MB; split or trim it")
            return content
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None


def decode(content: bytes) -> str:
    """Text as editors and spreadsheets save it: UTF-8, UTF-16 or UTF-32, and failing those Windows-1252."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", errors="replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    head = content[:64]
    if head.count(0) > len(head) // 3:  # UTF-16 without a byte order mark
        return content.decode("utf-16-be" if head[0] == 0 else "utf-16-le", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def explain(error: ValidationError, data: object) -> list[str]:
    """One line per fault in `data`, as `dotted.key: what is wrong and what to do`."""
    lines = []
    for detail in error.errors()[:_MAX_LISTED]:
        key = _dotted_key(detail, data)
        problem = _problem(detail)
        lines.append(f"{key}: {problem}" if key else problem)
    return list(dict.fromkeys(lines))


def _dotted_key(detail: ErrorDetails, data: object) -> str:
    key = ""
    for position, part in enumerate(detail["loc"], start=1):
        is_missing = detail["type"] == "missing" and position == len(detail["loc"])
        if isinstance(data, list) and isinstance(part, int):
            key, data = f"{key}[{part}]", data[part]
        elif isinstance(data, Mapping) and (part in data or is_missing):
            key, data = f"{key}.{part}", data.get(part)
        # Anything else is the tag of a union, which the user never wrote.
    context = detail.get("ctx", {})
    if detail["type"] == "key":
        key += f".{context['key']}"
    elif "discriminator" in context:
        key += "." + context["discriminator"].strip("'")
    return key.lstrip(".")


def _problem(detail: ErrorDetails) -> str:
    context = detail.get("ctx", {})
    match detail["type"]:
        case "key":
            return detail["msg"]
        case "missing" | "union_tag_not_found":
            return "is missing; add it"
        case "value_error":
            return str(context["error"])
        case "union_tag_invalid":
            known = context["expected_tags"].replace("'", "").split(", ")
            return f'"{context["tag"]}" is not known; {suggest(context["tag"], known)}'
        case "model_type" | "dict_type" | "model_attributes_type":
            wanted = "should be a table"
        case "float_type" | "int_type" if isinstance(detail["input"], str):
            wanted = "should be a number, without quotes or a unit"
        case _:
            wanted = detail["msg"].removeprefix("Input ")
    return f"{wanted}, not {detail['input']!r:.60}"
