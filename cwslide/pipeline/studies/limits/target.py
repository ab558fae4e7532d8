"""What is known of the star that a search was for, and the entries that this adds to each band's limit."""

from dataclasses import asdict, dataclass

from cwslide.errors import InputError
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.settings.space_config import PulsarSection, SpaceSection
from cwslide.pipeline.studies.limits import rows
from cwslide.pipeline.studies.limits.efficiency import Limit
from cwslide.pipeline.studies.limits.stars import Coverage, Star, spin_down_limit


@dataclass(frozen=True)
class Target:
    """The star that a search was for. A blind survey knows nothing of it."""

    distance: float | None = None  # kpc
    age: float | None = None  # s; known only together with the distance
    pulsar: PulsarSection | None = None

    @staticmethod
    def of(space: SpaceSection, distance: float | None, age: float | None) -> "Target":
        """Return the target of a search. A distance or an age that is given overrides what the space says."""
        pulsar = space.pulsar
        if pulsar and not distance:
            distance = pulsar.distance
        if distance:
            return Target(distance, age or space.tau_min, pulsar)
        if age:
            raise InputError('The age-based limit needs a distance too. Give one, such as --distance "3.3 kpc".')
        return Target(pulsar=pulsar)

    @property
    def reference(self) -> Star:
        """The star whose distance the ellipticities are for, and whose ellipticity the distances are for."""
        return Star(distance=self.distance) if self.distance else Star()

    @property
    def record(self) -> Record:
        """The entries that describe it in the file of limits."""
        pulsar = self.pulsar.model_dump(exclude_none=True) if self.pulsar else None
        return {"star": asdict(self.reference), "distance": self.distance, "age": self.age, "pulsar": pulsar}

    @property
    def spin_down_limit(self) -> float | None:
        """A known pulsar's spin-down limit on h0. It has none without a distance, or if it seems to spin up."""
        if not (self.pulsar and self.distance and self.pulsar.f1dot < 0):
            return None
        return spin_down_limit(self.pulsar.freq, self.pulsar.f1dot, self.reference)

    def indirect_entries(self, freq: float) -> Record:
        """Return the limits that follow from the star's loss of energy, without any search, at `freq` Hz."""
        entries = rows.age_entries(self.age, freq, self.reference) if self.age else {}
        h0 = self.spin_down_limit
        if self.pulsar and h0:
            star = self.reference.with_ellipticity_for(h0, self.pulsar.freq)
            entries |= {"h0_spin_down": h0, "ellipticity_spin_down": star.ellipticity}
        return entries

    def limit_entries(self, limit: Limit, coverage: Coverage, own_limit: rows.OwnLimit) -> Record:
        """Return what a band's limit on h0 says of the star."""
        freq = float(coverage.space.spins[0, 0])
        if self.pulsar:
            return self._pulsar_entries(limit.h0, freq)
        entries = rows.star_entries(limit, self.reference, coverage, own_limit)
        if self.distance:
            entries |= rows.r_mode_entries(limit, self.reference, coverage, own_limit)
            entries |= rows.equivalent_entries(limit.h0, freq, self.reference)
        return entries

    def _pulsar_entries(self, h0: float, freq: float) -> Record:
        """Return what a limit says of a known pulsar. Its spin-down is measured, so no ellipticity can change it."""
        if not self.distance:
            return rows.no_star_entries("no distance: the .par file gives none, so pass --distance")
        entries = rows.equivalent_entries(h0, freq, self.reference)
        entries["ellipticity"] = entries["equivalent_ellipticity"]
        entries["distance_reason"] = "a known pulsar: its distance is given"
        entries["r_mode_amplitude_reason"] = "a known pulsar: an r-mode emits at 4/3 of its rotation, and not at twice"
        if self.spin_down_limit:
            entries["spin_down_ratio"] = h0 / self.spin_down_limit
        return entries
