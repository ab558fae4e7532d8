"""Where a detector is and how it is turned: barycentring and the antenna pattern.

The time scales and the precession are ERFA's. Calling it directly needs no table of the Earth's orientation, so
nothing is downloaded and any date works. Taking UT1 as UTC, as LALSuite does, moves a delay by under 1.5 us.
"""

import warnings
from dataclasses import dataclass, fields
from functools import lru_cache

import erfa
import numpy as np

from cwslide.data.sfts import Header
from cwslide.data.times import GPS_EPOCH_JD, TAI_MINUS_GPS, TT_MINUS_GPS
from cwslide.signals.detectors import detector
from cwslide.signals.ephemeris import earth_state, is_builtin

DAY = erfa.DAYSEC  # s
AU = erfa.AULT  # light seconds
SUN_SCHWARZSCHILD = erfa.SRS * AU  # light seconds: its Schwarzschild radius, 2 G M / c^3
SUN_RADIUS = 2.32  # light seconds: the IAU's nominal 695,700 km
EARTH_SPIN = 7.292115e-5  # rad/s, as in WGS-84
MAX_DOPPLER = 1.03e-4  # a detector's greatest speed over c: 30.3 km/s at perihelion, and 0.46 km/s from the spin
_NODE_STEP = DAY / 2  # s between the times at which the ephemeris is evaluated; the spline is then good to 10 ns


@dataclass(frozen=True)
class Geometry:
    """A detector at many times, which run along the last axis. Lengths are light seconds, and the axes the ICRS's."""

    position: np.ndarray  # [3, time], from the barycentre
    velocity: np.ndarray
    acceleration: np.ndarray
    from_sun: np.ndarray  # [4, time]: the vector from the Sun to the Earth, and its length
    einstein: np.ndarray  # TDB - TT in seconds
    tensor: np.ndarray  # [6, time]: the response's xx, yy, zz, xy, xz, yz

    def take(self, index: np.ndarray | slice) -> "Geometry":
        """Return the geometry at some of its times, in contiguous arrays."""
        return Geometry(*(np.ascontiguousarray(getattr(self, field.name)[..., index]) for field in fields(self)))


def concatenate(parts: list[Geometry]) -> Geometry:
    """Return several geometries as one, with their times end to end."""
    names = [field.name for field in fields(Geometry)]
    return Geometry(*(np.concatenate([getattr(part, name) for part in parts], axis=-1) for name in names))


def locate(name: str, gps: np.ndarray, ephemeris: str | None = None) -> Geometry:
    """Return the geometry of the detector `name` at GPS times [time], by that ephemeris or the built-in one."""
    site = detector(name)
    earth, from_sun, einstein, to_celestial = _interpolate_earth(gps, ephemeris)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)  # years past the leap-second table are "dubious"
        utc = erfa.taiutc(GPS_EPOCH_JD, (gps + TAI_MINUS_GPS) / DAY)

    # The site circles the Earth's axis, which precesses among the stars.
    radius = _rotation(erfa.era00(*utc)) @ site.position
    speed = EARTH_SPIN * np.stack([-radius[:, 1], radius[:, 0], np.zeros(len(gps))], axis=1)
    pull = -(EARTH_SPIN**2) * radius * [1, 1, 0]
    circling = np.einsum("tij,ktj->kit", to_celestial, np.array([radius, speed, pull]))
    position, velocity, acceleration = earth + circling
    if not is_builtin(ephemeris):
        # TDB - TT at the site differs from that at the Earth's centre by v . r / c^2. That is at most 2 us, which
        # is well within the built-in ephemeris's own error.
        einstein = einstein + np.sum(earth[1] * circling[0], axis=0)

    # LAL's convention for a(t) and b(t) turns the detector by the mean sidereal time, without precession.
    turn = _rotation(erfa.gmst82(*utc))
    response = turn @ site.tensor @ turn.transpose(0, 2, 1)
    tensor = response[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]].T
    from_sun = np.vstack([from_sun, np.linalg.norm(from_sun, axis=0)])
    return Geometry(position, velocity, acceleration, from_sun, einstein, tensor).take(slice(None))


def locate_middles(header: Header) -> Geometry:
    """Return the geometry of a detector at the middle of each of its SFTs, by the header's ephemeris."""
    return locate(header.detector, header.middle, header.ephemeris)


def _rotation(angle: np.ndarray) -> np.ndarray:
    """Return matrices [time, 3, 3] that turn a vector eastwards about the z axis."""
    return erfa.rz(-angle, np.eye(3))


@lru_cache(maxsize=16384)
def _node(index: int, ephemeris: str | None) -> np.ndarray:
    """Return, end to end, the Earth's position, velocity and offset from the Sun, TDB - TT, and the precession."""
    tt_days = (index * _NODE_STEP + TT_MINUS_GPS) / DAY
    einstein = erfa.dtdb(GPS_EPOCH_JD, tt_days, 0.0, 0.0, 0.0, 0.0)
    earth = earth_state(ephemeris, tt_days + einstein / DAY)
    precession = erfa.c2i00b(GPS_EPOCH_JD, tt_days).T
    return np.concatenate([earth.position, earth.velocity, earth.from_sun, [einstein], precession.ravel()])


def _interpolate_earth(gps: np.ndarray, ephemeris: str | None) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the Earth's motion, its offset from the Sun, TDB - TT and the precession, between the nodes.

    The motion is [(position, velocity, acceleration), 3, time], from a cubic Hermite spline. The rest are linear.
    """
    index = np.floor(gps / _NODE_STEP).astype(np.int64)
    x = gps / _NODE_STEP - index
    used, which = np.unique(index, return_inverse=True)
    before = np.array([_node(int(node), ephemeris) for node in used])[which].T
    after = np.array([_node(int(node) + 1, ephemeris) for node in used])[which].T

    # position = before + slope x + square x^2 + cube x^3, for x from 0 to 1
    rise = after[:3] - before[:3]
    slope = before[3:6] * _NODE_STEP
    end_slope = after[3:6] * _NODE_STEP
    square = 3 * rise - 2 * slope - end_slope
    cube = slope + end_slope - 2 * rise
    position = before[:3] + x * (slope + x * (square + x * cube))
    velocity = (slope + x * (2 * square + 3 * x * cube)) / _NODE_STEP
    acceleration = (2 * square + 6 * x * cube) / _NODE_STEP**2

    slow = before[6:] + x * (after[6:] - before[6:])
    return np.array([position, velocity, acceleration]), slow[:3], slow[3], slow[4:].T.reshape(-1, 3, 3)


def direction(alpha: float | np.ndarray, delta: float | np.ndarray) -> np.ndarray:
    """Return unit vectors [..., 3] towards a right ascension and a declination, in radians."""
    return erfa.s2c(alpha, delta)


def angles(sky: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the right ascension, in [0, 2 pi), and the declination of vectors [..., 3]."""
    alpha, delta = erfa.c2s(sky)
    return erfa.anp(alpha), delta


def delay(geometry: Geometry, sky: np.ndarray) -> np.ndarray:
    """Return the time at the barycentre less the time at the detector, in seconds, for a wave from `sky`.

        delay = n . r + (TDB - TT) + 2 (G M / c^3) ln[(|s| + n . s) / au]

    These are the Roemer, Einstein and Shapiro delays, with n the direction, r the detector's position, and s the
    vector from the Sun to the Earth.
    """
    distance = geometry.from_sun[3]
    # A ray through the Sun is given the delay of one that grazes it.
    path = np.maximum(distance + sky @ geometry.from_sun[:3], SUN_RADIUS**2 / (2 * AU))
    return sky @ geometry.position + geometry.einstein + SUN_SCHWARZSCHILD * np.log(path / AU)


def polarisation_basis(sky: np.ndarray) -> np.ndarray:
    """Return the coefficients [..., 2, 6] that turn `Geometry.tensor` D into the antenna pattern.

        a = xi D xi - eta D eta,    b = 2 xi D eta

    xi and eta are unit vectors across the line of sight, to the west and to the north.
    """
    alpha, delta = erfa.c2s(sky)
    xi = direction(alpha - np.pi / 2, 0.0)
    eta = direction(alpha, delta + np.pi / 2)
    return np.stack([_contraction(xi, xi) - _contraction(eta, eta), 2 * _contraction(xi, eta)], axis=-2)


def _contraction(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Return the coefficients of the xx, yy, zz, xy, xz and yz of a symmetric D in the product p D q."""
    row = [0, 0, 1]
    column = [1, 2, 2]
    off_diagonal = p[..., row] * q[..., column] + p[..., column] * q[..., row]
    return np.concatenate([p * q, off_diagonal], axis=-1)


def antenna(geometry: Geometry, sky: np.ndarray) -> np.ndarray:
    """Return the antenna pattern [..., 2, time]: the a(t) and b(t) of Jaranowski, Krolak and Schutz (1998)."""
    return polarisation_basis(sky) @ geometry.tensor
