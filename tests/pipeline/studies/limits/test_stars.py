"""Which stars a search covers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cwslide.pipeline.problem.spin_downs import spin_box
from cwslide.pipeline.settings.search_config import SpaceSection
from cwslide.pipeline.studies.limits.stars import Coverage, RModeStar, Star, age_limit, spin_down_limit
from cwslide.stackslide.bank.space import Space
from tests.helpers import DAY, SCO_X1_ORBITS, START, binary_space, space


def coverage(days, freq, years_off=0.0, **spin_downs):
    ref_time = START + days * DAY / 2 + years_off * 365 * DAY
    return Coverage(space(freq, ref_time=ref_time, **spin_downs), (START, START + days * DAY))


def spinning_down_at(f1dot, freq):
    return Star(1e-6 * np.sqrt(f1dot / Star().spins(freq)[1]))


def test_the_usual_figures():
    assert Star().h0(100) == pytest.approx(1.057e-26, rel=1e-3, abs=0)
    assert Star(3e-6, 2.0, 2e38).h0(200) == pytest.approx(12 * 1.057e-26, rel=1e-3, abs=0)
    assert Star().spins(1500)[1] == pytest.approx(-1.3e-8, rel=0.01, abs=0)


@given(st.floats(20, 2000), st.floats(1e-9, 1e-3), st.floats(0.1, 10))
def test_a_gravitar_radiates_at_its_spin_down_limit(freq, ellipticity, distance):
    star = Star(ellipticity, distance)
    limit = np.sqrt(2.5 * 6.6743e-11 * 1e38 * -star.spins(freq)[1] / (2.99792e8**3 * freq)) / (3.08568e19 * distance)
    assert star.h0(freq) == pytest.approx(limit, rel=1e-4, abs=0)
    assert star.with_ellipticity_for(2 * limit, freq).ellipticity == pytest.approx(2 * ellipticity, rel=1e-4, abs=0)
    assert star.with_distance_for(2 * limit, freq).distance == pytest.approx(distance / 2, rel=1e-4)


def test_the_published_indirect_limits():
    """Cas A's age-based limit is quoted as 1.2e-24, and the Crab's spin-down limit as 1.4e-24."""
    assert age_limit(300 * 365.25 * DAY, Star(distance=3.4)) == pytest.approx(1.218e-24, rel=0.002, abs=0)
    assert spin_down_limit(59.2, -7.37e-10, Star(distance=2.0)) == pytest.approx(1.423e-24, rel=0.002, abs=0)


def test_an_r_mode_radiates_at_its_own_spin_down_limit():
    """That limit is sqrt(45 G I |f1dot| / (8 c^3 f)) / d."""
    star = RModeStar.emitting(3e-25, 200, Star(distance=2.0, inertia=1.5e38))
    assert star.amplitude == pytest.approx(0.028 * 0.3 * 2 / 8)
    limit = np.sqrt(45 / 8 * 6.6743e-11 * 1.5e38 * -star.spins(200)[1] / (2.99792e8**3 * 200)) / (2 * 3.08568e19)
    assert limit == pytest.approx(3e-25, rel=1e-4, abs=0)


@pytest.mark.parametrize("star", [Star(), RModeStar(1e-4, 2.0, 1e38)])
def test_each_spin_is_the_rate_of_change_of_the_one_before(star):
    spins = star.spins(500)
    rates = (star.spins(500.01) - star.spins(499.99)) / 0.02 * spins[1]
    assert rates[:-1] == pytest.approx(spins[1:], rel=1e-6, abs=0)


def test_the_mismatch_is_the_variance_of_a_legendre_polynomial():
    length = 100 * DAY
    held = coverage(100, (100, 101))
    assert held.mismatch(np.array([100.5, 1e-15, 0, 0, 0])) == pytest.approx(
        (np.pi * 1e-15 * length**2) ** 2 / 180, rel=0.01
    )
    expected = (np.pi / 3 * 1e-21 * length**3) ** 2 / 2800
    assert held.mismatch(np.array([100.5, 0, 1e-21, 0, 0])) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("searched", "f1dot", "reason"),
    [
        (coverage(4, (100, 100.01), f1dot=(-1e-9, 0)), -0.99e-9, None),
        (coverage(4, (100, 100.01), f1dot=(-1e-9, 0)), -1.01e-9, "f1dot outside"),
        (coverage(4, (100, 102), f1dot=(-1e-9, 0)), -0.95e-9, "at 102 Hz"),  # too fast at the band's top alone
        (coverage(4, (100, 102), f1dot=(-1e-9, -1e-10)), -0.95e-10, "at 100 Hz"),  # too slow at its bottom alone
        (coverage(4, (100, 102), f1dot=(-1e-9, -1e-10)), -1.05e-10, None),
        (coverage(4, (100, 100.01)), -1e-12, None),  # four days cannot tell it from zero
        (coverage(4, (100, 100.01)), -3e-12, "holds it at 0"),
        (coverage(4, (100, 100.01), years_off=10), -1e-12, "f1dot outside"),  # 3% of such stars leave the band
        (coverage(4, (100, 100), f1dot=(-1e-10, -1e-10)), -1e-10, None),
        (coverage(4, (100, 102), f1dot=(-1e-10, -1e-10)), -1e-10, "holds it at -1e-10"),
        (coverage(30, (100, 100.01), f1dot=(-1e-9, 0)), -0.9e-9, None),
        (coverage(365, (100, 100.01), f1dot=(-1e-9, 0)), -0.9e-9, "f2dot outside"),
        (coverage(365, (100, 100.01), f1dot=(-1e-9, 0), f2dot=(0, 1e-19)), -0.9e-9, None),
        (coverage(365, (100, 100.01), f1dot=(-1e-9, 0), f2dot=(1e-19, 2e-19)), -0.9e-9, "f2dot outside"),
        (coverage(365, (100, 100.01), f1dot=(-1e-7, 0), f2dot=(0, 1e-15)), -3e-8, "f3dot outside"),
    ],
)
def test_a_star_is_covered_only_if_the_space_holds_its_phase(searched, f1dot, reason):
    found = searched.why_outside(spinning_down_at(f1dot, 100))
    assert reason in found if reason else found is None


def test_the_largest_ellipticity_spins_down_at_the_end_of_the_range():
    largest = coverage(10, (100, 102), f1dot=(-1e-9, 0)).largest_ellipticity(Star(1e-8))
    assert largest == pytest.approx(spinning_down_at(-1e-9, 102).ellipticity, rel=0.002)


def test_an_age_covers_gravitars_only_until_their_f2dot_leaves_the_box():
    """5 f1dot^2 / f = 2 f / tau^2 at f1dot = -sqrt(0.4) f / tau."""
    section = SpaceSection(freq=(100, 100.01), tau_min="300 yr")
    searched = Coverage(Space(spin_box(section, section.freq, 100 * DAY), START + 50 * DAY), (START, START + 100 * DAY))
    expected = spinning_down_at(-np.sqrt(0.4) * 100 / section.tau_min, 100)
    assert searched.largest_ellipticity(Star()) == pytest.approx(expected.ellipticity, rel=0.005)


def test_a_star_in_a_binary_is_held_to_the_same_rule():
    searched = Coverage(binary_space((500, 501), SCO_X1_ORBITS), (START, START + 10 * DAY))
    assert "accretion" in searched.why_outside(Star())
    assert searched.why_outside(Star(1e-8)) is None


def test_a_wedge_covers_gravitars_up_to_its_age_if_it_holds_the_index_5():
    def largest(index):
        section = SpaceSection(freq=(100, 100.01), tau_min="300 yr", braking_index=index)
        where = Space(section.wedge_box(section.freq), START + 50 * DAY, wedge=section.wedge)
        return Coverage(where, (START, START + 100 * DAY)).largest_ellipticity(Star())

    youngest = spinning_down_at(-100 / (300 * 365.25 * DAY), 100).ellipticity
    assert largest((2, 7)) == pytest.approx(youngest, rel=0.005) and largest((6, 7)) < 0.5 * youngest
