"""Reading settings from TOML or a dict, with errors that name the key and the cure."""

import difflib
import os
import reprlib
import tomllib
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from cwslide.data.text import read_text
from cwslide.errors import InputError
from cwslide.pipeline.settings.quantities import plain

VERSION = 1  # of the format of settings
Config = str | Path | Mapping[str, Any]  # a TOML file, or its contents as a dict
KeyPath = list[str | int]  # the keys and indices that lead to a value
Mistake = Mapping[str, Any]  # one of pydantic's errors


class Section(BaseModel):
    """A table of settings. It refuses an unknown key, and any number that could not be computed with."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _is_no_stray_boolean(cls, value: Any, info: ValidationInfo) -> Any:
        """pydantic would take true for 1."""
        annotation = cls.model_fields[str(info.field_name)].annotation
        takes_booleans = bool in (annotation, *typing.get_args(annotation))
        if not takes_booleans and any(isinstance(item, bool) for item in _items(value)):
            raise ValueError("true and false are not values of this key")
        return value

    @field_validator("*")
    @classmethod
    def _fits_single_precision(cls, value: Any) -> Any:
        for item in _items(value):
            if isinstance(item, float) and abs(item) > float(np.finfo(np.float32).max):
                raise ValueError(f"{item:g} is too large to compute with; check its exponent")
        return value


class Versioned(Section):
    """The top table of a file of settings."""

    format_version: int = VERSION

    @field_validator("format_version")
    @classmethod
    def _is_known(cls, version: int) -> int:
        if not 1 <= version <= VERSION:
            raise ValueError(f"this is version {version}, but cwslide reads up to {VERSION}; upgrade cwslide")
        return version


Model = TypeVar("Model", bound=Section)


def _items(value: Any) -> Iterator[Any]:
    """Yield a value, or what a list holds at any depth."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from _items(item)
    else:
        yield value


def load(config: Config, model: type[Model]) -> tuple[Model, Path]:
    """Return the settings of a TOML file or a dict, and the folder that their paths are relative to."""
    if isinstance(config, Mapping):
        return validate(config, model, "The settings"), Path()
    if not isinstance(config, str | os.PathLike):
        raise InputError(f"config is {reprlib.repr(config)}. Give the path of a TOML file, or a dict of settings.")
    path = Path(config)
    text = read_text(path)
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text, such as a duration or a path, goes in quotes; "
            "numbers take a decimal point, and the items of a list commas."
        ) from error
    return validate(values, model, str(path)), path.parent


def validate(values: Mapping[str, Any], model: type[Model], source: str) -> Model:
    """Return `values` as a checked `model`. Otherwise raise an InputError that names `source`, and every mistake."""
    given = plain(values)
    try:
        return model.model_validate(given)
    except ValidationError as error:
        mistakes: list[tuple[KeyPath, Mistake]] = [(_key_path(given, mistake), mistake) for mistake in error.errors()]
    messages = [_explain(model, path, mistake) for path, mistake in _most_telling(mistakes)]
    raise InputError(f"{source}: " + "\n  ".join(dict.fromkeys(messages)))


def _key_path(given: Any, mistake: Mistake) -> KeyPath:
    """Return where a mistake lies in what the user gave, without the steps that pydantic adds of its own."""
    path: KeyPath = []
    for step in mistake["loc"]:
        is_key = isinstance(given, dict) and step in given
        is_index = isinstance(given, list) and isinstance(step, int) and step < len(given)
        if is_key or is_index:
            path.append(step)
            given = given[step]
    if mistake["type"] == "missing":
        path.append(mistake["loc"][-1])
    return path


def _most_telling(mistakes: list[tuple[KeyPath, Mistake]]) -> list[tuple[KeyPath, Mistake]]:
    """Return the mistakes worth telling.

    A key that takes a number or a table fails as both. Its being of the wrong type for one says nothing, if there is
    more to say about the other.
    """

    def is_eclipsed(path: KeyPath, mistake: Mistake) -> bool:
        if not mistake["type"].endswith("_type"):
            return False
        within = [(inner, other) for inner, other in mistakes if inner[: len(path)] == path]
        return any(inner != path or not other["type"].endswith("_type") for inner, other in within)

    return [(path, mistake) for path, mistake in mistakes if not is_eclipsed(path, mistake)]


def _explain(model: type[Section], path: KeyPath, mistake: Mistake) -> str:
    """Return a sentence about one mistake, which begins with its key."""
    name = "".join(f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in path).lstrip(".")
    if mistake["type"] == "missing":
        return f"'{name}' is missing. Add it."
    if mistake["type"] == "extra_forbidden":
        known = _keys_at(model, path[:-1])
        close = difflib.get_close_matches(str(path[-1]), known, 1)
        hint = f"Did you mean '{close[0]}'? " if close else ""
        return f"unknown key '{name}'. {hint}The keys there are: {', '.join(known)}."
    if mistake["type"] == "value_error":
        message = mistake["msg"].removeprefix("Value error, ")
    elif mistake["type"] == "model_type":
        message = f"give a table of settings, not {reprlib.repr(mistake['input'])}"
    else:
        message = f"{mistake['msg']}, not {reprlib.repr(mistake['input'])}{_percentage_hint(name, mistake)}"
    prefix = f"{name}: " if name else ""
    return f"{prefix}{message[0].lower()}{message[1:]}."


def _percentage_hint(name: str, mistake: Mistake) -> str:
    """Return advice for a share of at most 1 that was given as up to 100."""
    bounds = mistake.get("ctx", {})
    value = mistake["input"]
    is_share = 1 in (bounds.get("lt"), bounds.get("le")) and not name.endswith("cosi")
    if is_share and isinstance(value, int | float) and 1 <= value <= 100:
        return f"; for {value:g}% write {value / 100:g}"
    return ""


def _keys_at(model: type[Section], path: KeyPath) -> list[str]:
    """Return the keys of the table that a path of keys leads to."""
    for step in path:
        if isinstance(step, str) and step in model.model_fields:
            model = _section_in(model.model_fields[step].annotation) or model
    return list(model.model_fields)


def _section_in(annotation: Any) -> type[Section] | None:
    """Return the kind of table that an annotation holds, as `list[TierSection] | None` does."""
    parts = typing.get_args(annotation)
    if not parts and isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section_in, parts)), None)
