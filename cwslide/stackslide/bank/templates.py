"""A stage's bank of templates.

Its "lattice coordinates" are those in which the semi-coherent metric is Euclidean: the spins, with as much of the
Earth's or the star's motion taken into them as they can absorb. A `PlaceGrid` covers what is left.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cwslide.stackslide.bank import lattice
from cwslide.stackslide.bank.chart import Chart
from cwslide.stackslide.bank.clipping import intersection, mapped, near_wedge, needed_tracks
from cwslide.stackslide.bank.grid import PlaceGrid, Points
from cwslide.stackslide.bank.metric import VECTOR, Metric, triangle
from cwslide.stackslide.bank.orbits import OrbitGrid
from cwslide.stackslide.bank.sky import SkyGrid
from cwslide.stackslide.bank.space import Space, always_open, ranged_spins
from cwslide.stackslide.bank.tie import Tie, make_up_of, tie_of
from cwslide.stackslide.bank.tracks import BankArrays, Ellipsoids, Tracks, list_tracks, listing_shear, without_overlaps

_EVERYWHERE = Ellipsoids(np.zeros((0, 3)), np.zeros((0, 4)), np.zeros((0, 0)))


@dataclass(frozen=True)
class TemplateBank:
    """All the templates of a stage: a `grid` of places, and at each of them a lattice of spins.

    Every point of the space is within `mismatch` of a template. The templates are far too many to hold, so `tracks`
    lists those at some of the places when they are needed.
    """

    space: Space
    metric: Metric
    kind: lattice.LatticeKind
    mismatch: float
    free: list[int]  # the spins that the lattice steps through
    reduce: np.ndarray  # [free spin, 10]: the metric's x to lattice coordinates
    basis: np.ndarray  # [free spin, free spin + 2]: lattice indices to coordinates
    grid: PlaceGrid
    tie: Tie | None = None  # gives f3dot in a wedge, where it would otherwise be held at the middle of its range

    @property
    def is_clipped(self) -> bool:
        """Whether a wedge leaves out some of the templates of the box."""
        return self.space.wedge is not None and 2 in self.free

    @property
    def widths(self) -> np.ndarray:
        """The range [4] of each spin among stars that share the others. It is the box's, unless f3dot is tied."""
        widths = self.space.widths
        if self.tie:
            widths[3] = 2 * self.tie.error
        return widths

    @property
    def df(self) -> float:
        """The step in frequency between templates, in Hz."""
        return float(self.basis[0, 0] / self.reduce[0, 0])

    @property
    def dimensions(self) -> int:
        """The number of dimensions along which the templates step."""
        return len(self.free) + self.grid.dimensions

    def with_df(self, df: float) -> "TemplateBank":
        """Return the bank squeezed along frequency to a smaller step, which can only cover better."""
        basis = self.basis.copy()
        basis[0] *= df / self.df
        return replace(self, basis=basis)

    def to_lattice(self, vector: np.ndarray) -> np.ndarray:
        """Return the matrices [point, free spin, 4] from spins to lattice coordinates, at vectors [point, 3]."""
        return self.reduce @ self.metric.lift(vector, self.space.ref_time)

    def coordinates(self, place: np.ndarray, spins: np.ndarray) -> np.ndarray:
        """Return the lattice coordinates [template, free spin] of templates."""
        return _apply(self.to_lattice(self.metric.vectors(place)), spins)

    def distances(self, place: np.ndarray, spins: np.ndarray, other_place: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return the mismatches [template] of templates from the one at `other_place` with the spins `other`."""
        places = np.vstack([other_place, place.reshape(-1, len(other_place))])
        points = self.metric.embed(places, np.vstack([other, spins]), self.space.ref_time)
        return np.sum((points[1:] - points[0]) ** 2, axis=1)

    def spins_at(self, place: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """Return the spins [template, 4] with those lattice coordinates. The other spins are held or tied."""
        matrices = self.to_lattice(self.metric.vectors(place))
        spins = np.tile(self.space.centre, (len(place), 1))
        rest = coordinates - _apply(matrices, spins)
        spins[:, self.free] += np.linalg.solve(matrices[:, :, self.free], rest[..., None])[..., 0]
        return self.tie.apply(spins, self._make_up(place)) if self.tie else spins

    def as_listed(self, place: np.ndarray, spins: np.ndarray) -> np.ndarray:
        """Return the spins [template, 4] by which a sweep's templates belong to a part of the box.

        They differ from the true ones in that f3dot is not yet tied, and by the `listing_shear`.
        """
        if self.tie:
            spins = spins - self._make_up(place) * (spins[:, 3:] - self.space.centre[3])
        return spins + _apply(self._shear(place), spins - self.space.centre)

    def from_listed(self, place: np.ndarray, listed: np.ndarray) -> np.ndarray:
        """Return the true spins [template, 4] of templates. It undoes `as_listed`."""
        spins = listed - _apply(self._shear(place), listed - self.space.centre)
        return self.tie.apply(spins, self._make_up(place)) if self.tie else spins

    def _shear(self, place: np.ndarray) -> np.ndarray:
        """Return the `listing_shear` [place, 4, 4] of all the spins. It takes two free spin-downs to make one."""
        shear = np.zeros((len(place), 4, 4))
        if len(self.free) > 2:
            matrices = self.to_lattice(self.metric.vectors(place))[:, :, self.free]
            shear[:, np.array(self.free)[:, None], self.free] = listing_shear(matrices)
        return shear

    def _make_up(self, place: np.ndarray) -> np.ndarray:
        return make_up_of(self.to_lattice(self.metric.vectors(place)))

    @cached_property
    def sensitivities(self) -> tuple[np.ndarray, np.ndarray]:
        """How far the free spins of a signal's nearest template, as it is listed, can be from its own.

        The first array [free spin] is the part from the lattice's cell and from the spins that are held. The second
        [free spin, 3] is their change with the place's vector.
        """
        matrices, inverse = self._near_zero
        shear = -inverse @ ((matrices[1:] - matrices[0]) @ self.space.centre).T
        return self._reach(self.space.widths), shear

    @cached_property
    def tied_reach(self) -> np.ndarray:
        """The first of the `sensitivities` once f3dot is tied, when far less of it is left to make up for."""
        return self._reach(self.widths)

    @cached_property
    def _near_zero(self) -> tuple[np.ndarray, np.ndarray]:
        """`to_lattice` at the zero vector and at the unit vectors, and the inverse of the first's free columns."""
        matrices = self.to_lattice(np.vstack([np.zeros(3), np.eye(3)]))
        return matrices, np.linalg.inv(matrices[0][:, self.free])

    def _reach(self, widths: np.ndarray) -> np.ndarray:
        """Return the reach [free spin] of the lattice's cell, and of making up for held spins with those ranges."""
        matrices, inverse = self._near_zero
        held = [spin for spin in range(4) if spin not in self.free]
        of_cell = self.grid.pad * np.linalg.norm(inverse, axis=1)
        return of_cell + np.abs(inverse @ matrices[0][:, held]) @ widths[held] / 2

    def padding(self, points: Points, own: np.ndarray | None = None) -> np.ndarray:
        """Return how far [point, free spin, (below, above)] the templates must reach outside the spins' box.

        A signal's nearest template is at another place, whose Doppler shift the spins make up for. That is added to
        their `own` reach, which by default is the first of the `sensitivities`.
        """
        as_listed, shear = self.sensitivities
        if own is None:
            own = as_listed
        shifts = self.grid.offsets(points) @ shear.T
        reach = np.stack([-shifts.min(axis=1), shifts.max(axis=1)], axis=2)
        return np.hypot(own[:, None], np.maximum(reach, 0))

    def limits(self, points: Points, box: np.ndarray) -> np.ndarray:
        """Return the ranges [point, free spin, 2] of the templates that are listed for a part of the space's box.

        They are padded where the part is at the box's edge, and cut down to what any wedge needs.
        """
        limits = np.tile(box, (len(points.place), 1, 1))
        outward = self._outward(box)
        if len(self.free) <= 2:  # so there is no shear, and nothing to clip
            padding = self.padding(points) * outward if outward.any() else 0
            return limits[:, self.free] + padding

        padding = np.zeros_like(limits)
        padding[:, self.free] = self.padding(points)
        padded = self.space.spins + padding * [-1, 1]
        to_listed = np.eye(4) + self._shear(points.place)
        centre = self.space.centre
        limits = np.where(box == self.space.spins, mapped(padded, to_listed, centre), limits)

        # Go to the true spins, keep those that are needed, and come back.
        needed = intersection(mapped(limits, np.linalg.inv(to_listed), centre), padded)
        if self.is_clipped:
            needed = near_wedge(self.space, self.free, needed, padding)
        return intersection(limits, mapped(needed, to_listed, centre))[:, self.free]

    def _outward(self, box: np.ndarray) -> np.ndarray:
        """Return -1 or 1 [free spin, 2] at each edge that a part shares with the space's box, and 0 at the others."""
        return np.where(box == self.space.spins, [-1, 1], 0)[self.free]

    def tracks(self, points: Points, box: np.ndarray, within: Ellipsoids | None = None) -> Tracks:
        """Return the templates at `points` with spins in `box` [4, 2], which is a part of the space's own box.

        Parts that share an edge share no template. With `within`, each point gives only those in its ellipsoid.
        """
        vector = np.ascontiguousarray(self.metric.vectors(points.place))
        indices = np.ascontiguousarray(points.indices)
        anchor = np.tile(self.space.centre, (len(vector), 1))
        if within is None:
            anchor[:, 0] = box[0].mean()
            limits = np.ascontiguousarray(self.limits(points, box))
            found, _ = list_tracks(self._arrays, indices, vector, anchor, limits, _EVERYWHERE)
            return self._in_wedge(found, points)

        within = Ellipsoids(*map(np.ascontiguousarray, within))
        anchor[:, self.free] = within.spins[:, self.free]
        # The padding is expensive to find, and few regions reach the edges.
        limits = np.tile(box[self.free], (len(vector), 1, 1))
        found, is_cut = list_tracks(self._arrays, indices, vector, anchor, limits, within)
        if is_cut.any():
            limits[is_cut] += self.padding(points.take(is_cut)) * self._outward(box)
            found, _ = list_tracks(self._arrays, indices, vector, anchor, limits, within)
        return self._in_wedge(without_overlaps(found, indices, self.df), points)

    def _in_wedge(self, listed: Tracks, points: Points) -> Tracks:
        """Return the tracks with f3dot tied, and without those that can be the nearest to no star of any wedge."""
        if not self.is_clipped:
            return listed
        spins = listed.spins
        if self.tie:
            spins = self.tie.apply(spins, self._make_up(points.place)[listed.point])
        padding = np.zeros((len(points.place), 4, 2))
        padding[:, self.free] = self.padding(points, self.tied_reach)
        return needed_tracks(self.space, self.free, listed._replace(spins=spins), self.df, padding)

    @cached_property
    def _arrays(self) -> BankArrays:
        return BankArrays(
            free=np.array(self.free),
            reduce=np.ascontiguousarray(self.reduce),
            basis=np.ascontiguousarray(self.basis),
            elapsed=float(self.metric.epoch - self.space.ref_time + self.metric.time),
            position=np.ascontiguousarray(self.metric.position),
            df=self.df,
        )


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("pij,pj->pi", matrices, vectors)


def build_bank(
    space: Space,
    metric: Metric,
    mismatch: float,
    kind: lattice.LatticeKind = "ans",
    padding: float = 0.9,
    held_share: float = 0.1,
    ties: bool = True,
) -> TemplateBank:
    """Return a bank with a template within `mismatch` of every point of the space.

    Templates reach `padding` covering radii outside the space. The highest spin-downs are held at the middle of their
    ranges if that takes at most `held_share` of the mismatch. Saved runs depend on both defaults. With `ties`,
    a wedge's f3dot is tied to the other spins if that takes less still.
    """
    free, held_mismatch = free_spins(space, metric, held_share * mismatch)
    tie = None
    if ties and 2 in free and space.widths[3] > 0:
        allowed = held_share * mismatch if 3 in free else held_mismatch
        tie = tie_of(space, metric, mismatch, allowed)
    if tie:
        free = free[:3]
        held_mismatch = tie.mismatch
    if space.wedge:  # which may be so thin that all its stars are on an edge
        padding = 1.0
    left = mismatch - held_mismatch
    n = len(free)
    # With the free spins first, the rows of the root below them hold what they cannot absorb.
    columns = range(len(metric.root))
    order = [*free, *columns[VECTOR]]
    order += [k for k in columns if k not in order]
    root = triangle(metric.root[:, order])
    by_vector = root[: n + 3, n : n + 3] * space.spins[0, 1]  # at the highest frequency

    basis = np.eye(n + 2)
    grid: PlaceGrid
    plane = metric.plane
    if plane:
        by_vector[:n] *= plane.error(plane.reach)  # the spins absorb the rest
        orbits = OrbitGrid.of(space, plane, by_vector, 1.0).sharing(left, n, padding)
        basis[:n, :n] = lattice.generator(kind, n, n * orbits.half**2)
        basis[0, n:] = basis[0, 0] / 2  # neighbouring orbits interleave their frequencies
        grid = orbits
    else:
        size = n if space.is_directed else n + 2
        basis[:size, :size] = lattice.generator(kind, size, left)
        grid = SkyGrid(space, Chart.of(by_vector[n:]), np.ascontiguousarray(basis[n:, n:]), padding * np.sqrt(left))
    return TemplateBank(space, metric, kind, mismatch, free, root[:n, np.argsort(order)], basis[:n], grid, tie)


def free_spins(space: Space, metric: Metric, allowed: float) -> tuple[list[int], float]:
    """Return the spins that the lattice must step through, and the mismatch of holding the others at their middles.

    The highest spin-downs are held for as long as that mismatch is at most `allowed`.
    """
    free = ranged_spins(space)
    held = 0.0  # the distance to the edge of the spins that are held
    while len(free) > always_open(space):
        to_edge = triangle(metric.root[:, free])[-1, -1] * space.widths[free[-1]] / 2
        if (held + to_edge) ** 2 > allowed:
            break
        held += to_edge
        free.pop()
    return free, held**2
