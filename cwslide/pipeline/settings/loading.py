"""Reading settings from TOML or a dict, with errors that name the key and the cure."""

import difflib
import tomllib
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, field_validator

from cwslide.data.text import read_text
from cwslide.errors import InputError
from cwslide.pipeline.settings.quantities import plain

VERSION = 1
_MOST_BYTES = 1 << 24
Config = str | Path | Mapping[str, Any]  # a TOML file, or its contents as a dict


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Versioned(Section):
    format_version: int = VERSION

    @field_validator("format_version")
    @classmethod
    def _is_known(cls, version: int) -> int:
        if not 1 <= version <= VERSION:
            raise ValueError(f"this is version {version}, but cwslide reads up to {VERSION}; upgrade cwslide")
        return version


Model = TypeVar("Model", bound=Section)


def load(config: Config, model: type[Model]) -> tuple[Model, Path]:
    """The settings, and the folder that their paths are relative to."""
    if isinstance(config, Mapping):
        return validate(config, model, "The settings"), Path()
    path = Path(config)
    try:
        return validate(tomllib.loads(read_text(path, _MOST_BYTES)), model, str(path)), path.parent
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text, such as a duration or a path, goes in quotes; "
            "numbers take a decimal point, and the items of a list commas."
        ) from error


def validate(values: Mapping[str, Any], model: type[Model], source: str) -> Model:
    try:
        return model.model_validate(dict(plain(values)))
    except ValidationError as error:
        problems = dict.fromkeys(_explain(model, problem) for problem in error.errors())
        raise InputError(f"{source}: " + "\n  ".join(problems)) from None


def _explain(model: type[Section], problem: Mapping[str, Any]) -> str:
    place = [
        part
        for part in problem["loc"]
        if isinstance(part, int) or part.isidentifier() or problem["type"] == "extra_forbidden"
    ]
    name = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    if problem["type"] == "missing":
        return f"'{name}' is missing. Add it."
    if problem["type"] == "extra_forbidden":
        known = _keys(model, place[:-1])
        close = difflib.get_close_matches(place[-1], known, 1)
        hint = f"Did you mean '{close[0]}'? " if close else ""
        return f"unknown key '{name}'. {hint}The keys there are: {', '.join(known)}."
    message = problem["msg"].removeprefix("Value error, ")
    given = "" if problem["type"] == "value_error" else f", not {problem['input']!r}"
    return f"{name + ': ' if name else ''}{message[0].lower()}{message[1:]}{given}."


def _keys(model: type[Section], place: list[str | int]) -> list[str]:
    for part in place:
        if isinstance(part, str):
            annotation = model.model_fields[part].annotation
            options = (annotation, *typing.get_args(annotation))
            model = next(
                t for t in options if isinstance(t, type) and not typing.get_args(t) and issubclass(t, Section)
            )
    return list(model.model_fields)
