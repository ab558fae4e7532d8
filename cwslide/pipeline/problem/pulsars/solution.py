"""A pulsar's timing solution, as a .par file gives it: its direction, spins and orbit at any time.

Times are GPS seconds at the barycentre, in TDB. Spins are those of the wave, which has twice the star's frequency.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import erfa
import numpy as np
from numpy.polynomial import Polynomial

from cwslide.errors import InputError
from cwslide.pipeline.settings.parsing import YEAR
from cwslide.pipeline.settings.readers import par_files
from cwslide.pipeline.settings.readers.source_entries import SourceEntries


class Glitch(NamedTuple):
    """A sudden change in the wave's spins."""

    epoch: float
    phase: float  # cycles
    steps: list[float]  # in the frequency and its first two derivatives, which last
    recoveries: list[tuple[float, float]]  # further steps in Hz, each with the time in seconds over which it decays

    def recovery_cycles(self, gps: np.ndarray) -> np.ndarray:
        """Return the phase that the decaying steps have added by those times: sum of df tau (1 - exp(-t / tau))."""
        elapsed = np.maximum(gps - self.epoch, 0)
        cycles = np.zeros(len(gps))
        for step, decay_time in self.recoveries:
            cycles -= step * decay_time * np.expm1(-elapsed / decay_time)
        return cycles

    def cycles(self, gps: np.ndarray) -> np.ndarray:
        """Return all the phase that the glitch has added by those times."""
        lasting = self.phase + phase_polynomial(self.steps)(gps - self.epoch)
        return np.where(gps > self.epoch, lasting + self.recovery_cycles(gps), 0)


def phase_polynomial(spins: Sequence[float]) -> Polynomial:
    """Return the cycles against elapsed time, for a frequency and its derivatives: sum of f_k t^(k+1) / (k+1)!."""
    return Polynomial([0.0, *(spin / math.factorial(k + 1) for k, spin in enumerate(spins))])


def carried(spins: Sequence[float], elapsed: float) -> np.ndarray:
    """Return a frequency and any number of its derivatives, `elapsed` seconds later."""
    phase = phase_polynomial(spins)
    return np.array([phase.deriv(k + 1)(elapsed) for k in range(len(spins))])


@dataclass(frozen=True)
class TimingSolution:
    """The entries of one pulsar's .par file, and what they say of it at any time."""

    par: SourceEntries

    @property
    def name(self) -> str:
        """The pulsar's name, or else its file's."""
        names = (self.par.entries.get(key) for key in ("PSRJ", "PSR", "PSRB", "NAME"))
        return next(filter(None, names), self.par.path.stem)

    @property
    def distance(self) -> float | None:
        """Its distance in kpc, if the file tells: as stated, or else from its parallax, or else from its dispersion."""
        stated = self.par.get("DIST", "DIST_A", default=0.0)
        parallax = self.par.get("PX", default=0.0)  # mas; a fit to none that can be measured may be negative
        if stated:
            return stated
        if parallax > 0:
            return 1 / parallax
        return self.par.get("DIST_DM", default=0.0) or None

    @cached_property
    def _clock_rate(self) -> float:
        """The seconds of the file's clock in a second of TDB. tempo2's TCB runs faster, by 1.55e-8."""
        units = par_files.time_scale(self.par)
        if units == "TDB":
            return 1.0
        if units in ("TCB", "SI"):
            return 1 / (1 - erfa.ELB)
        raise InputError(f"{self.par.path} has UNITS {units}. Give a solution in TDB or TCB.")

    def _in_tdb(self, time: float) -> float:
        """Return a time on the file's clock as TDB. The two clocks were set together at the start of 1977."""
        agreed = par_files.epoch(str(erfa.DJM77)) + erfa.TTMTAI
        return time - (time - agreed) * (1 - 1 / self._clock_rate)

    def epoch(self, *names: str) -> float:
        """Return the time that the first of those keys gives as an MJD."""
        return self._in_tdb(self.par.get(*names, parse=par_files.epoch))

    def direction_at(self, gps: np.ndarray) -> np.ndarray:
        """Return the unit vectors [time, 3] towards the pulsar, which its proper motion carries along."""
        start = erfa.s2c(*par_files.position(self.par).values())
        velocity = self._proper_motion(start)
        moved = start + np.outer(gps - self.epoch("POSEPOCH", "PEPOCH"), velocity)
        return moved / np.linalg.norm(moved, axis=1, keepdims=True)

    def _proper_motion(self, sky: np.ndarray) -> np.ndarray:
        """Return the direction's rate of change [3] in radians a second, from rates to the east and north in mas/yr."""
        par = self.par
        pole = np.array([0.0, 0.0, 1.0])
        east_rate = par.get("PMRA", default=0.0)
        north_rate = par.get("PMDEC", default=0.0)
        if not (east_rate or north_rate):
            pole = par_files.from_ecliptic(par) @ pole
            east_rate = par.get("PMELONG", "PMLAMBDA", default=0.0)
            north_rate = par.get("PMELAT", "PMBETA", default=0.0)
        east = erfa.pn(np.cross(pole, sky))[1]
        north = np.cross(sky, east)
        return (east_rate * east + north_rate * north) * erfa.DMAS2R / YEAR

    def spins_at(self, time: float, data_start: float) -> np.ndarray:
        """Return the frequency and all its derivatives at a time, with the lasting steps of glitches before the data.

        There are at least three derivatives, and more if the file has them.
        """
        orders = [int(name[1:]) for name in self.par.entries if re.fullmatch(r"F\d\d?", name)]
        higher = [self.par.get(f"F{order}", default=0.0) for order in range(4, max(orders, default=0) + 1)]
        rotation = [*par_files.rotation(self.par), *higher]
        at_epoch = [2 * spin * self._clock_rate ** (k + 1) for k, spin in enumerate(rotation)]
        lag = self._orbit_keys.get("lag", 0.0)
        spins = carried(at_epoch, time - self.epoch("PEPOCH") - lag)
        for glitch in self.glitches:
            if glitch.epoch <= data_start:
                spins[:3] += carried(glitch.steps, time - glitch.epoch)
        return spins

    @cached_property
    def glitches(self) -> list[Glitch]:
        """The file's glitches that change anything. Their keys end in the glitch's number, as in GLF0_1."""
        matches = (re.fullmatch(r"GL(?:PH|F[0-2]|F0D[23]?)(_\d+)?", name) for name in self.par.entries)
        endings = {match[1] or "" for match in matches if match and self.par.get(match[0])}
        return [self._glitch(ending) for ending in sorted(endings)]

    def _glitch(self, ending: str) -> Glitch:
        def doubled(key: str) -> float:
            return 2 * self.par.get(key + ending, default=0.0)

        recoveries = []
        for number in ("", "2", "3"):
            step = doubled(f"GLF0D{number}")
            if not step:
                continue
            days = self.par.get(f"GLTD{number}{ending}")
            if days <= 0:
                raise InputError(f"{self.par.path}: GLTD{number}{ending} is {days:g}. Give the decay time in days.")
            recoveries.append((step, days * erfa.DAYSEC))
        steps = [doubled(f"GLF{order}") for order in range(3)]
        return Glitch(self.epoch(f"GLEP{ending}"), doubled("GLPH"), steps, recoveries)

    @cached_property
    def _orbit_keys(self) -> dict[str, float]:
        """The orbit at its own epoch, on the file's clock. It is empty for an isolated star."""
        models = ("BT", "BTX", "DD", "DDH", "DDK", "DDS", "ELL1", "ELL1H", "T2")
        model = par_files.binary_model(self.par, models)
        keys = par_files.orbit(self.par, model) if model else {}
        if keys.get("asini") and keys["period"] <= 0:
            raise InputError(f"{self.par.path}: the orbit's period is not positive. Correct PB, which is in days.")
        return keys if keys.get("asini") else {}

    @property
    def is_binary(self) -> bool:
        """Whether the pulsar has an orbit."""
        return bool(self._orbit_keys)

    @property
    def has_changing_orbit(self) -> bool:
        """Whether any element of its orbit has a rate of change."""
        rates = r"OMDOT|EDOT|EPS[12]DOT|X?PBDOT|XDOT|A1DOT|FB[1-9]\d?"
        return any(self.par.get(name) for name in self.par.entries if re.fullmatch(rates, name))

    def orbit_at(self, gps: np.ndarray) -> np.ndarray:
        """Return the fixed orbits [time, (asini, period, tasc, ecc, argp)] that match the pulsar's at those times.

        The size, the period and the shape each change at the file's rates. Each tasc is the nearest to its time.
        """
        keys = self._orbit_keys
        is_from_periapse = "tp" in keys
        elapsed = gps - self._in_tdb(keys["tp"] if is_from_periapse else keys["tasc"])
        asini = keys["asini"] / self._clock_rate + self._rate("XDOT", "A1DOT") * elapsed

        advance_rate = math.radians(self.par.get("OMDOT", default=0.0)) / YEAR  # of the periapse
        ecc = keys["ecc"] + self._rate("EDOT") * elapsed
        shape = ecc * np.exp(1j * (keys["argp"] + advance_rate * elapsed))  # ecc (cos argp + i sin argp)
        shape += (self._rate("EPS2DOT") + 1j * self._rate("EPS1DOT")) * elapsed

        turns = self._turns()  # since the ascending node
        if is_from_periapse:
            turns = turns + Polynomial([keys["argp"], advance_rate]) / (2 * np.pi)
        period = 1 / turns.deriv()(elapsed)
        past_node = turns(elapsed) - np.rint(turns(elapsed))
        return np.column_stack([asini, period, gps - past_node * period, np.abs(shape), np.angle(shape) % (2 * np.pi)])

    def _turns(self) -> Polynomial:
        """Return the number of orbits against the time since the orbit's epoch."""
        rate = self._clock_rate / self._orbit_keys["period"]
        orders = [int(name[2:]) for name in self.par.entries if re.fullmatch(r"FB\d\d?", name)]
        derivatives = [self.par.get(f"FB{order}", default=0.0) for order in range(1, max([1, *orders]) + 1)]
        if not derivatives[0]:
            derivatives[0] = -(self._rate("PBDOT") + self._rate("XPBDOT")) * rate**2
        return phase_polynomial([rate, *derivatives])

    def _rate(self, *names: str) -> float:
        """Return an orbital element's change in a second. None is over 1e-7: TEMPO counts those in units of 1e-12."""
        rate = self.par.get(*names, default=0.0)
        return rate * 1e-12 if abs(rate) > 1e-7 else rate
