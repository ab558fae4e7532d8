"""A band's row in the table of limits. Each value that is left empty has its reason beside it.

A reason is a few words that name its kind, a colon, and then the particulars.
"""

from collections.abc import Callable
from typing import TypeVar

from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.studies.limits.efficiency import Efficiency, Limit
from cwslide.pipeline.studies.limits.stars import Coverage, Gravitar, RModeStar, Star, age_limit

Emitter = TypeVar("Emitter", Star, RModeStar)
OwnLimit = Callable[[Gravitar], Limit | None]  # gives the limit for sources that all have a star's spin-down


def h0_entries(efficiency: Efficiency, confidence: float, sqrt_sn: float) -> Record:
    """Return a band's limit on h0, or else why none holds and what can be had in its place."""
    losses = efficiency.losses()
    lost = sum(losses.values())
    entries: Record = {"lost": lost, "lost_error": float(efficiency.most_found.std())}
    limit = efficiency.limit(confidence)
    if limit:
        return entries | {"h0": limit.h0, "h0_error": limit.error, "depth": sqrt_sn / limit.h0}

    reachable = efficiency.reachable_confidence
    reachable_limit = efficiency.limit(reachable) if reachable > 0 else None
    causes = [f"{share:.1%} to {cause}" for cause, share in losses.items() if share >= lost / 20]
    particulars = (
        f"{lost:.1%} +- {entries['lost_error']:.1%} of sources are lost however loud ({'; '.join(causes)}), and a "
        f"confidence of {100 * confidence:g}% allows {100 * (1 - confidence):.3g}%. A confidence of {reachable:.0%} "
        "can be reached"
    )
    reason = f"too many sources lost: {particulars}"
    if lost < 1 - confidence:
        reason = f"too few injections to tell: {particulars}, or perhaps more with a greater max_rounds"
    return entries | {
        "h0_reason": reason,
        "lost_to": next(iter(losses)),
        "reachable_confidence": reachable,
        "reachable_h0": reachable_limit.h0 if reachable_limit else None,
    }


def detection_entries() -> Record:
    """Return the entries of a band that holds a detection."""
    return {"h0_reason": "a detection: the band holds a source that was detected"}


def no_star_entries(reason: str = "no limit on h0") -> Record:
    """Return the entries on stars of a band that excludes none."""
    return dict.fromkeys(("ellipticity_reason", "distance_reason", "r_mode_amplitude_reason"), reason)


def star_entries(limit: Limit, reference: Star, coverage: Coverage, own_limit: OwnLimit) -> Record:
    """Return the ellipticity and the distance that a band's limit excludes, or the reason why it excludes none.

    The star is put at the band's lowest frequency, where it is faintest.
    """
    freq = float(coverage.space.spins[0, 0])
    entries: Record = {}

    star = _excluded(lambda h0: reference.with_ellipticity_for(h0, freq), limit, coverage, own_limit)
    if isinstance(star, Star):
        entries |= {"ellipticity": star.ellipticity, "max_ellipticity": coverage.largest_ellipticity(star)}
    else:
        entries["ellipticity_reason"] = star

    star = _excluded(lambda h0: reference.with_distance_for(h0, freq), limit, coverage, own_limit)
    if isinstance(star, Star):
        entries["distance"] = star.distance
    else:
        entries["distance_reason"] = star
    return entries


def r_mode_entries(limit: Limit, reference: Star, coverage: Coverage, own_limit: OwnLimit) -> Record:
    """Return the r-mode amplitudes that a band's limit excludes, or the reason why it excludes none."""
    freq = float(coverage.space.spins[0, 0])
    star = _excluded(lambda h0: RModeStar.emitting(h0, freq, reference), limit, coverage, own_limit)
    if isinstance(star, str):
        return {"r_mode_amplitude_reason": star}
    return {"r_mode_amplitude": star.amplitude, "max_r_mode_amplitude": star.amplitude * coverage.headroom(star)}


def equivalent_entries(h0: float, freq: float, reference: Star) -> Record:
    """Return the ellipticity and the r-mode amplitude that give h0 at `freq` Hz, at any spin-down."""
    return {
        "equivalent_ellipticity": reference.with_ellipticity_for(h0, freq).ellipticity,
        "equivalent_r_mode_amplitude": RModeStar.emitting(h0, freq, reference).amplitude,
    }


def age_entries(age: float, freq: float, reference: Star) -> Record:
    """Return the age-based limits on h0, and on the ellipticity at `freq` Hz, of a star that is `age` seconds old."""
    h0 = age_limit(age, reference)
    return {"h0_age": h0, "ellipticity_age": reference.with_ellipticity_for(h0, freq).ellipticity}


def _excluded(
    star_at: Callable[[float], Emitter], limit: Limit, coverage: Coverage, own_limit: OwnLimit
) -> Emitter | str:
    """Return the faintest star that is excluded, of those that `star_at` gives for each h0; or why none is.

    The band's limit is an average over its spin-downs. Stars of one spin-down may cross more lines or louder noise
    than that average, and then their own limit counts.
    """
    star = star_at(limit.h0)
    reason = coverage.why_outside(star)
    if reason:
        return reason
    own = own_limit(star)
    if not own:
        return f"too many such stars lost: no limit holds at the spin-down of {star.label}"
    if own.h0 <= limit.h0 + limit.error:
        return star
    star = star_at(own.h0)
    return coverage.why_outside(star) or star
