"""A peak against the edges of its space."""

from dataclasses import replace

import numpy as np

from cwslide.demod.track import track
from cwslide.demod.whitened import WhitenedSFTs
from cwslide.followup.maximise.frame import Frame, Freedom, middle_of
from cwslide.followup.maximise.orbit_steps import STEP_OF
from cwslide.followup.maximise.peak import Peak
from cwslide.signals.orbit import ORBIT
from cwslide.signals.source import SPINS, Source, spin_shift
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.bank.wedge import Wedge, is_empty

OUTSIDE_SIGMAS = 4.0  # beyond an edge of the space: a source on the edge is then misplaced once in 30,000


def ranges_of(space: Space) -> dict[str, tuple[float, float]]:
    """Return the (low, high) of each parameter that a search can vary. The ends of a fixed one are equal."""
    ranges = {"alpha": space.alpha, "delta": space.delta}
    for name, (low, high) in zip(SPINS, space.spins.tolist(), strict=True):
        ranges[name] = (low, high)
    if space.orbit is not None:
        for name, (low, high) in zip(ORBIT[:3], space.orbit[:3].tolist(), strict=True):
            ranges[name] = (low, high)
    return ranges


def is_within(space: Space, peak: Peak) -> bool:
    """Return whether a peak is in the space, or beyond its edges by no more than its errors allow."""
    for name, (low, high) in ranges_of(space).items():
        from_middle = getattr(peak.source, name) - (low + high) / 2
        if name == "alpha":
            from_middle = (from_middle + np.pi) % (2 * np.pi) - np.pi
        beyond = abs(from_middle) - (high - low) / 2
        error = peak.errors[name]
        if error and beyond > OUTSIDE_SIGMAS * error:
            return False
    return space.wedge is None or not is_empty(hug_peak(space.wedge, peak.source, peak.errors))


def hug_peak(wedge: Wedge, source: Source, errors: dict[str, float]) -> np.ndarray:
    """Return the ranges [4, 2] of the wedge's spins, among stars whose first three are within a peak's errors.

    f3dot is left open, since the braking index is defined by f2dot, and a real star's may change slowly.
    """
    reach = OUTSIDE_SIGMAS * np.array([errors[name] for name in SPINS])
    reach[2] = reach[2] or np.inf  # a fixed f2dot is the space's own
    reach[3] = np.inf
    return wedge.hug(source.spins[:, None] + np.outer(reach, [-1, 1]))


def with_nearest_tasc(space: Space, source: Source) -> Source:
    """Return the same source, with the passage through the node that is nearest the space's as its tasc."""
    if space.orbit is None:
        return source
    orbits_away = round((source.tasc - np.mean(ranges_of(space)["tasc"])) / source.period)
    return replace(source, tasc=source.tasc - orbits_away * source.period)


def only_template(space: Space) -> Source:
    """Return the source of a space that has no range."""
    place = space.places(space.first_direction, np.zeros((1, 3)))[0]
    return Source.at(place, space.centre, space.ref_time)


def nearest_with_held(whitened: WhitenedSFTs, source: Source, space: Space, freedom: Freedom) -> Source:
    """Return the template whose phase is closest to that of `source`, among those that `freedom` can reach.

    The held parameters take the space's values, and the free ones make up for that by least squares.
    """
    if space.is_one_template:
        return only_template(space)
    sft_times = whitened.sft_times
    start = _with_held(source, space, freedom, middle_of(sft_times))
    frame = Frame.about(sft_times, start, freedom)
    phase = 2 * np.pi * (track(whitened, source)[0] - track(whitened, start)[0])
    root_weight = np.sqrt(sft_times.weight)
    slopes = frame.slopes @ frame.centre_axes
    steps = np.linalg.lstsq(slopes * root_weight[:, None], phase * root_weight)[0]
    return frame.source(frame.near_centre(steps[None])[0])


def _with_held(source: Source, space: Space, freedom: Freedom, pivot: float) -> Source:
    """Return `source` with each held parameter at the middle of its range.

    Its frequency at the GPS time `pivot` stays as it was, and so does its orbital phase there if that is free.
    """
    middles = {name: float(np.mean(ends)) for name, ends in ranges_of(space).items()}
    held = [name for k, name in enumerate(SPINS) if k not in freedom.spins]
    if not freedom.sky:
        held += ["alpha", "delta"]
    if space.is_binary:
        held += [name for name, step in STEP_OF.items() if step not in freedom.orbit]
    moved = replace(source, **{name: middles[name] for name in held})  # type: ignore[arg-type]

    lost_hertz = spin_shift(pivot - source.ref_time)[0] @ (source.spins - moved.spins)
    moved = replace(moved, freq=moved.freq + lost_hertz)
    if "period" in held and "tasc" not in held:
        orbits = (pivot - source.tasc) / source.period
        moved = replace(moved, tasc=pivot - orbits * moved.period)
    return moved
