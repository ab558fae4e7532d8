"""The terms of a timing solution that no template has, and what each costs a coherent search.

A template has a fixed direction, a fixed Keplerian orbit and three spin-downs. Each further term of the solution adds
a phase to the wave during the data. If the templates cannot take up a part phi of that, the share of 2F that is lost is

    1 - |mean of exp(i phi)|^2
"""

import re
from dataclasses import dataclass
from functools import cached_property

import erfa
import numpy as np
from scipy import constants

from cwslide.errors import InputError
from cwslide.pipeline.problem.pulsars.solution import TimingSolution, phase_polynomial
from cwslide.pipeline.problem.spin_downs import unfitted_phase
from cwslide.pipeline.settings.readers.par_files import PAR_HARMLESS, PAR_KEYS
from cwslide.pipeline.settings.readers.source_entries import SourceEntries, is_nothing
from cwslide.signals.geometry import SUN_SCHWARZSCHILD
from cwslide.signals.orbit import orbit_timing

# The keys whose effect cannot be estimated here, and may well be large.
_REFUSED = {
    r"(PB|A1)_\d+": "a second orbit",
    r"PW(PH|F\d)_?\d*": "spins that change piece by piece",
    r"GL(PH\d+|F[3-9]_?\d*|F0D[4-9]_?\d*|F\d\d+)": "a kind of glitch",
    r"P([3-9]|\d\d+)": "a third or higher derivative of its period",
    r"ORBWAVE[CS]\d+|LNEDOT|X2DOT|XOMDOT": "a kind of change in its orbit",
    r"TRANSIENTWINDOWTYPE": "a transient signal",
    r"CGW": "a speed other than light's",
}
_UNDERSTOOD = (
    r"F\d\d?|GL(PH|F[0-2]|F0D[23]?)(_\d+)?|PM(RA|DEC|ELONG|ELAT|LAMBDA|BETA)|PX|WAVE\d+|IFUNC\d+|WX(SIN|COS)_\d+|"
    r"OMDOT|EDOT|EPS[12]DOT|X?PBDOT|XDOT|A1DOT|FB\d\d?|GAMMA|M2|MTOT|H[34]|DR|DTH|DTHETA|A0|B0|KOM|SHAPMAX|NHARMS?|K96|"
    r"C2[12]|Q22|H(0|PLUS|CROSS)_F|PHI2[12]|(H|PHI0|PSI)(TENSOR|SCALAR|VECTOR).*"  # amplitudes, which a search fits
)


def check_keys(par: SourceEntries) -> list[str]:
    """Refuse a file with a term that we can neither model nor estimate. Return the keys that are unknown altogether."""
    for pattern, meaning in _REFUSED.items():
        for name, value in par.entries.items():
            if re.fullmatch(pattern, name) and not is_nothing(value):
                raise InputError(
                    f"{par.path} has {meaning} ({name} {value}), which cwslide does not model, and which may lose the "
                    "signal. Use a solution without it, or remove that entry if it does not matter in these data."
                )
    return par.unknown(PAR_KEYS, PAR_HARMLESS, _UNDERSTOOD, *_REFUSED)


def lost_share(cycles: np.ndarray, elapsed: np.ndarray, half_widths: np.ndarray) -> float:
    """Return the share of 2F that a phase [time] costs, at the best spins within `half_widths` [4] of the middle."""
    left = unfitted_phase(2 * np.pi * cycles, elapsed, np.outer(half_widths, [-1, 1]))
    return max(1 - float(np.abs(np.mean(np.exp(1j * left)))) ** 2, 0.0)


@dataclass(frozen=True)
class Unmodelled:
    """The phase of a pulsar's wave, less that of the template that is made from its timing solution."""

    solution: TimingSolution
    span: tuple[float, float]  # of the data, in GPS seconds. The template's direction and orbit are for the middle.
    ref_time: float  # of the template's spins
    gps: np.ndarray  # [time]: a sample of the data's times
    position: np.ndarray  # [3, time]: of a detector from the barycentre, in light seconds

    @cached_property
    def terms(self) -> dict[str, np.ndarray]:
        """The cycles [time] of each term that the solution has, by the name that a user reads."""
        delays = {
            "the proper motion during the data": self._proper_motion(),
            "the parallax": self._parallax(),
            "the timing noise": self._timing_noise(),
        }
        if self.solution.is_binary:
            delays["the change in the orbit during the data"] = self._orbit_change()
            delays["the orbit's relativistic and geometric terms"] = self._small_orbital_terms()
        terms = {name: self._spins[0] * seconds for name, seconds in delays.items()}
        higher = phase_polynomial([0.0, 0.0, 0.0, 0.0, *self._spins[4:]])
        terms["the spin-downs beyond the third"] = higher(self.gps - self.ref_time)
        for glitch in self.solution.glitches:
            if glitch.epoch <= self.span[0]:
                terms[f"the recovery from the glitch at GPS {glitch.epoch:.0f}"] = glitch.recovery_cycles(self.gps)
            else:
                terms[f"the glitch at GPS {glitch.epoch:.0f}"] = glitch.cycles(self.gps)
        return {name: cycles for name, cycles in terms.items() if cycles.any()}

    def losses(self, half_widths: np.ndarray) -> dict[str, float]:
        """Return the share of 2F that each term would cost by itself, the greatest first."""
        elapsed = self.gps - self.ref_time
        shares = {name: lost_share(cycles, elapsed, half_widths) for name, cycles in self.terms.items()}
        return dict(sorted(shares.items(), key=lambda item: -item[1]))

    def total_loss(self, half_widths: np.ndarray) -> float:
        """Return the share of 2F that all the terms cost together."""
        cycles = sum(self.terms.values(), np.zeros(len(self.gps)))
        return lost_share(cycles, self.gps - self.ref_time, half_widths)

    @cached_property
    def _spins(self) -> np.ndarray:
        return self.solution.spins_at(self.ref_time, self.span[0])

    @property
    def _middle(self) -> np.ndarray:
        return np.array([sum(self.span) / 2])

    # Each of the rest returns the seconds [time] by which its term makes the wave early.

    def _proper_motion(self) -> np.ndarray:
        moved = self.solution.direction_at(self.gps) - self.solution.direction_at(self._middle)
        return np.sum(moved * self.position.T, axis=1)

    def _parallax(self) -> np.ndarray:
        """The wavefront is curved, which delays it by (the distance from the line of sight)^2 / (2 d)."""
        inverse_distance = self.solution.par.get("PX", default=0.0) * constants.c / (constants.kilo * constants.parsec)
        across = np.cross(self.position.T, self.solution.direction_at(self._middle))
        return -inverse_distance * np.sum(across**2, axis=1) / 2

    def _timing_noise(self) -> np.ndarray:
        """The noise is fitted by harmonics (WAVE), by points (IFUNC), or by waves of any frequency (WXSIN, WXCOS)."""
        solution = self.solution
        par = solution.par
        seconds = np.zeros(len(self.gps))
        points = []
        for name, value in par.entries.items():
            if is_nothing(value):
                continue
            if re.fullmatch(r"WAVE\d+", name):
                days = (self.gps - solution.epoch("WAVEEPOCH", "PEPOCH")) / erfa.DAYSEC
                angle = int(name.removeprefix("WAVE")) * par.get("WAVE_OM") * days
                seconds += par.cell(name, 0) * np.sin(angle) + par.cell(name, 1) * np.cos(angle)
            elif re.fullmatch(r"WX(SIN|COS)_\d+", name):
                days = (self.gps - solution.epoch("WXEPOCH", "PEPOCH")) / erfa.DAYSEC
                angle = 2 * np.pi * par.get(f"WXFREQ_{name.partition('_')[2]}") * days
                seconds += par.get(name) * (np.sin(angle) if "SIN" in name else np.cos(angle))
            elif re.fullmatch(r"IFUNC\d+", name):
                points.append((par.cell(name, 0), par.cell(name, 1)))
        if points:
            mjds, offsets = np.transpose(sorted(points))
            mjd = par.get("PEPOCH") + (self.gps - solution.epoch("PEPOCH")) / erfa.DAYSEC
            seconds += np.interp(mjd, mjds, offsets)
        return seconds

    def _orbit_change(self) -> np.ndarray:
        if not self.solution.has_changing_orbit:
            return np.zeros(len(self.gps))
        changing = orbit_timing(self.solution.orbit_at(self.gps), self.gps[:, None]).delay[:, 0]
        fixed = orbit_timing(self.solution.orbit_at(self._middle)[0], self.gps).delay
        return changing - fixed

    def _small_orbital_terms(self) -> np.ndarray:
        """These repeat with the orbit. Only their size is estimated, as a sine wave whose amplitude is their sum."""

        def size(*names: str) -> float:
            return abs(self.solution.par.get(*names, default=0.0))

        asini, period, tasc, ecc, _ = self.solution.orbit_at(self._middle)[0]
        einstein = size("GAMMA")
        # Seen edge-on, the Shapiro delay -2 r ln(1 - sin x) has the rms of a sine wave of amplitude 5.1 r.
        shapiro = 2 * np.pi * np.sqrt(2 / 3) * max(size("M2") * SUN_SCHWARZSCHILD / 2, size("H3"))
        deformation = asini * ecc * (size("DR") + size("DTH", "DTHETA"))
        aberration = size("A0") + size("B0")
        turned_view = 0.0  # Kopeikin's terms: the proper motion shows us the orbit from another side
        if self.solution.par.has("KOM"):
            times = np.array([self.solution.epoch("T0", "TASC"), *self._middle])
            turned_view = asini * float(np.linalg.norm(np.diff(self.solution.direction_at(times), axis=0)))
        amplitude = einstein + shapiro + deformation + aberration + turned_view
        return amplitude * np.sin(2 * np.pi * (self.gps - tasc) / period)
