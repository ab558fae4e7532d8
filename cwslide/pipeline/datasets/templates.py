"""Arrays of templates, from the arguments of a `Dataset`'s methods."""

import math
import reprlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
from pydantic import create_model

from cwslide.errors import InputError
from cwslide.pipeline.datasets.injections import overridden
from cwslide.pipeline.datasets.opening import check_memory
from cwslide.pipeline.datasets.plausibility import Span, doubt_epoch
from cwslide.pipeline.settings.loading import Section, validate
from cwslide.pipeline.settings.orbit_config import OrbitKeys
from cwslide.pipeline.settings.quantities import plain
from cwslide.pipeline.settings.sim_config import SignalSection
from cwslide.signals.geometry import direction
from cwslide.signals.orbit import ORBIT, top_speed
from cwslide.signals.source import SPINS, Source, spin_shift
from cwslide.stackslide.bank.space import Space

PHASE = ("alpha", "delta", *SPINS, "ref_time", *ORBIT, "tp")  # the parameters that 2F depends on
AMPLITUDE = ("h0", "cosi", "psi", "phi0")

# A signal's keys, each of which is checked by itself.
_FIELDS: dict[str, Any] = {name: (field.annotation, field) for name, field in SignalSection.model_fields.items()}
_Values = create_model("_Values", __base__=Section, **_FIELDS)


@dataclass(frozen=True)
class Templates:
    """Points in the space of a source's parameters. The arrays of `values` broadcast together.

    They are the sky, the four spins and `ref_time`; for binaries, the five of the orbit; and any amplitudes.
    """

    values: dict[str, np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that the values broadcast to."""
        return np.broadcast_shapes(*(value.shape for value in self.values.values()))

    @property
    def size(self) -> int:
        """The number of templates."""
        return math.prod(self.shape)

    @property
    def is_binary(self) -> bool:
        """Whether they have orbits."""
        return "asini" in self.values

    @property
    def speed(self) -> float:
        """A bound on the speed of their orbits along the line of sight, over c."""
        if not self.is_binary:
            return 0.0
        return top_speed(self.values["asini"].max(), self.values["period"].min(), self.values["ecc"].max())

    def flattened(self, shape: tuple[int, ...] | None = None) -> "Templates":
        """Return them in one dimension, after broadcasting them to `shape`. A value that all share is not copied."""
        shape = self.shape if shape is None else shape
        flat = {}
        for name, value in self.values.items():
            if value.size == 1:
                flat[name] = np.broadcast_to(value.reshape(1), math.prod(shape))
            else:
                flat[name] = np.broadcast_to(value, shape).ravel()
        return Templates(flat)

    def take(self, index: np.ndarray | slice) -> "Templates":
        """Return some of the templates, which are flat."""
        return Templates({name: value[index] for name, value in self.values.items()})

    def only(self, names: Collection[str]) -> "Templates":
        """Return the templates with only some of their parameters, and so perhaps of a smaller shape."""
        return Templates({name: value for name, value in self.values.items() if name in names})

    def changed(self, **values: np.ndarray) -> "Templates":
        """Return the templates with other values of some parameters."""
        return Templates(self.values | values)

    def source(self, index: int) -> Source:
        """Return one of the templates, which are flat."""
        return Source.of_record({name: float(value[index]) for name, value in self.values.items()})

    @property
    def place(self) -> np.ndarray:
        """The directions, and any orbits, [template, 3 or 8] of flat templates."""
        sky = direction(self.values["alpha"], self.values["delta"])
        if not self.is_binary:
            return sky
        return np.column_stack([sky, *(self.values[name] for name in ORBIT)])

    def spins_at(self, gps: float) -> np.ndarray:
        """Return the spins [..., 4], carried from `ref_time` to another GPS time."""
        spins = np.stack(np.broadcast_arrays(*(self.values[name] for name in SPINS)), axis=-1)
        return np.einsum("...ij,...j->...i", spin_shift(gps - self.values["ref_time"]), spins)

    def bounding_space(self, ref_time: float) -> Space:
        """Return the least box that holds them all, with its spins at `ref_time`."""
        spins = self.spins_at(ref_time).reshape(-1, len(SPINS))
        ranges = {name: (value.min(), value.max()) for name, value in self.values.items()}
        orbit = np.array([ranges[name] for name in ORBIT]) if self.is_binary else None
        spin_ranges = np.array([(spin.min(), spin.max()) for spin in spins.T])
        return Space(spin_ranges, ref_time, ranges["alpha"], ranges["delta"], orbit)


def named_values(star: Any, given: Mapping[str, Any], known: Collection[str], caller: str) -> dict[str, Any]:
    """Return the `known` parameters: those that were `given`, and the rest from the record `star`, if there is one."""
    for name in given:
        if name not in known and name != "sky":
            raise InputError(_unknown_message(name, known, caller))
    record = _as_record(star, caller)
    for name in record.keys() - SignalSection.model_fields.keys():
        for meant in get_close_matches(str(name).lower(), known, 1, cutoff=0.8):
            if meant not in record:
                raise InputError(f"{caller}: the star has '{name}'. Did you mean '{meant}'?")
    defaults = {name: value for name, value in record.items() if name in known and value is not None}
    if "sky" in record and not {"sky", "alpha", "delta"} & given.keys():
        defaults["sky"] = record["sky"]
    if "h0" in defaults:  # a result records the SNR that its h0 comes to as well
        defaults = overridden(defaults, {"h0": defaults["h0"]})
    return overridden(defaults, {name: value for name, value in given.items() if value is not None})


def _unknown_message(name: str, known: Collection[str], caller: str) -> str:
    close = get_close_matches(name.lower(), known, 1)
    hint = ""
    if name in SignalSection.model_fields:
        hint = f"To use a star's whole record, pass it first, as in {caller}(star). "
    elif close:
        hint = f"Did you mean '{close[0]}'? "
    return f"{caller}: unknown parameter '{name}'. {hint}The parameters are: {', '.join(known)}, sky."


def _as_record(star: Any, caller: str) -> Mapping[str, Any]:
    """Return a dict, an astropy table or its row, or a structured array or its element, as a mapping."""
    if star is None:
        return {}
    if isinstance(star, Mapping):
        return star
    names = getattr(getattr(star, "dtype", None), "names", None)
    if not names:
        raise InputError(
            f"{caller}: the star is {reprlib.repr(star)}. Give a dict of its parameters or a row of a table, or else "
            "name each one, as in alpha=1.2."
        )
    if hasattr(star, "columns"):
        return {name: _with_unit(star[name], star.columns[name]) for name in names}
    return {name: star[name] for name in names}


def _with_unit(value: Any, column: Any) -> Any:
    """Return a value from one of astropy's tables with its column's unit, which a row does not keep."""
    unit = getattr(column, "unit", None)
    if unit is None or hasattr(value, "unit"):
        return value
    return value * unit


def templates_of(given: Mapping[str, Any], span: Span, caller: str) -> Templates:
    """Return the templates that some parameters describe, checked as a simulation's signal is.

    Each is a number, a text such as "70 deg", one of astropy's values, or an array. `ref_time` defaults to the middle
    of the data's `span`.
    """
    given = dict(given)
    if "sky" in given:
        given |= _sky_angles({name: given.pop(name) for name in ("sky", "alpha", "delta") if name in given}, caller)
    missing = [name for name in ("alpha", "delta", "freq") if name not in given]
    if missing:
        raise InputError(f"{caller} needs {' and '.join(missing)}. Add that.")
    values = {name: _checked_array(name, value, caller) for name, value in given.items()}
    check_shapes({name: value.shape for name, value in values.items()}, caller)
    for name in values.keys() & {"ref_time", "tasc", "tp"}:
        doubt_epoch(name, values[name].max(), span)
    defaults = dict.fromkeys(SPINS, np.array(0.0)) | {"ref_time": np.array(sum(span) / 2)}
    others = {name: value for name, value in values.items() if name not in OrbitKeys.model_fields}
    return Templates(defaults | others | _orbit(values, caller))


def _sky_angles(given: Mapping[str, Any], caller: str) -> dict[str, Any]:
    angles = plain(given)
    if "sky" in angles:
        raise InputError(f"{caller}: sky is {reprlib.repr(given['sky'])}. Give a SkyCoord, or alpha and delta.")
    return angles


def _checked_array(name: str, value: Any, caller: str) -> np.ndarray:
    """Return a parameter as floats in its own unit. Of an array of numbers, only the two extremes need a check."""

    def checked(item: Any) -> float:
        number = getattr(validate({name: item}, _Values, caller), name)
        if number is None:
            raise InputError(f"{caller}: {name} holds None. Give numbers.")
        return number

    if getattr(value, "unit", None) is not None:
        value = getattr(value, "quantity", value)  # a table's column
    try:
        array = value if type(value) is np.ndarray else np.asarray(plain(value, name))
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(f"{caller}: {name} is {reprlib.repr(value)}. Give a number or a regular array.") from None
    if not array.size:
        raise InputError(f"{caller}: {name} is empty. Give at least one value.")
    if array.dtype.kind in "iuf":
        array = array.astype(float, copy=False)
        return np.asarray(np.clip(array, checked(array.min()), checked(array.max())))
    return np.reshape([checked(item) for item in array.ravel().tolist()], array.shape)


def check_shapes(shapes: Mapping[str, tuple[int, ...]], caller: str) -> None:
    """Refuse arguments whose shapes, given by name, do not broadcast or come to more templates than memory holds."""
    try:
        size = math.prod(np.broadcast_shapes(*shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(
            f"{caller}: these shapes do not broadcast: {listed}. For a grid, give each its own axis, as in "
            "freq[:, None]."
        ) from None
    check_memory(size * len(PHASE) * np.dtype(float).itemsize, f"{size:.3g} templates", "Ask for fewer at a time.")


def _orbit(values: Mapping[str, np.ndarray], caller: str) -> dict[str, np.ndarray]:
    """Return the five parameters of the orbits, or none for isolated stars. The fastest possible orbit is checked."""
    fastest = {name: float(value.max()) for name, value in values.items() if name in OrbitKeys.model_fields}
    if "period" in values:
        fastest["period"] = float(values["period"].min())
    try:
        is_binary = OrbitKeys.model_construct(None, **fastest).checked_orbit()
    except ValueError as error:
        raise InputError(f"{caller}: {error}.") from None
    if not is_binary:
        return {}
    orbit = {name: values.get(name, np.array(0.0)) for name in ORBIT}
    if "tp" in values:
        orbit["tasc"] = np.asarray(values["tp"] - orbit["argp"] * orbit["period"] / (2 * np.pi))
    return orbit
