"""What is known of the star that a search was for, and the entries that this adds to each band's limit."""

from dataclasses import asdict, dataclass

from cwslide.errors import InputError
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.settings.search_config import SpaceSection
from cwslide.pipeline.studies.limits import rows
from cwslide.pipeline.studies.limits.efficiency import Limit
from cwslide.pipeline.studies.limits.stars import Coverage, Star


@dataclass(frozen=True)
class Target:
    """The star that a search was for. A blind survey knows nothing of it."""

    distance: float | None = None  # kpc
    age: float | None = None  # s; known only together with the distance

    @staticmethod
    def of(space: SpaceSection, distance: float | None, age: float | None) -> "Target":
        """Return the target of a search. A distance or an age that is given overrides what the space says."""
        if distance:
            return Target(distance, age or space.tau_min)
        if age:
            raise InputError('The age-based limit needs a distance too. Give one, such as --distance "3.3 kpc".')
        return Target()

    @property
    def reference(self) -> Star:
        """The star whose distance the ellipticities are for, and whose ellipticity the distances are for."""
        return Star(distance=self.distance) if self.distance else Star()

    @property
    def record(self) -> Record:
        """The entries that describe it in the file of limits."""
        return {"star": asdict(self.reference), "distance": self.distance, "age": self.age, "pulsar": None}

    def indirect_entries(self, freq: float) -> Record:
        """Return the limits that follow from the star's loss of energy, without any search, at `freq` Hz."""
        return rows.age_entries(self.age, freq, self.reference) if self.age else {}

    def limit_entries(self, limit: Limit, coverage: Coverage, own_limit: rows.OwnLimit) -> Record:
        """Return what a band's limit on h0 says of the star."""
        entries = rows.star_entries(limit, self.reference, coverage, own_limit)
        if self.distance:
            entries |= rows.r_mode_entries(limit, self.reference, coverage, own_limit)
            entries |= rows.equivalent_entries(limit.h0, float(coverage.space.spins[0, 0]), self.reference)
        return entries
