import inspect
import json
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from cwslide import InputError, plots
from tests.pipeline.report import made_up
from tests.pipeline.report.made_up import AWKWARD, RUN, STORED, axes, band, drawn, legend_of

CAMPAIGN = STORED / "2" / "campaign"
TAIL = {"tail": 1e-3, "expected": 200.0, "crossings": 220, "interval": [190, 250]}
SUMS = {"histogram": [2] * 24, "count": 50}
STAGE = {"tails": [TAIL], "central": SUMS, "noncentral": SUMS | {"count": 100}}
FINAL = {"loudest_outliers": [41.0, 47.0], "threshold": 60.0}
VALIDATION = {"verdict": "passed", "stages": [STAGE], "followup": [], "final": FINAL}


def near(expected):
    return pytest.approx(np.array(expected, float), rel=1e-9, abs=0, nan_ok=True)


def in_folder(folder, *kinds):
    for found in kinds:
        suffix = "" if found["polarisation"] == "isotropic" else f"-{found['polarisation']}"
        (folder / f"limits{suffix}.json").write_text(json.dumps({"format_version": 1} | found))
    return replace(made_up.result(), folder=folder)


def shaded(ax):
    return np.unique(np.concatenate([path.vertices[:, 1] for path in ax.collections[0].get_paths()]))


def test_every_figure_is_public_and_leaves_the_settings_alone():
    own = [
        name for name, value in vars(plots).items() if inspect.isfunction(value) and value.__module__ == plots.__name__
    ]
    assert plots.__all__ == sorted(name for name in own if not name.startswith("_"))
    with matplotlib.rc_context({"font.size": 17, "text.color": "white"}):
        before = dict.copy(matplotlib.rcParams)
        ax = axes()
        assert plots.outliers_frequency(RUN, ax) is ax
        assert dict.copy(matplotlib.rcParams) == before
    assert ax.get_legend().get_texts()[0].get_fontsize() == 17 and ax.lines[0].get_color() == "white"


def test_limits_are_steps_within_their_errors_and_a_band_with_none_is_marked():
    ax = plots.limits(made_up.limits(), axes(), noise=True)
    assert drawn(ax, "Isotropic") == near([[100, 101, 101, 102, 102, 103], [3e-25, 3e-25, 2e-25, 2e-25, None, None]])
    assert shaded(ax) == near([1.92e-25, 2.08e-25, 2.88e-25, 3.12e-25])
    assert drawn(ax, "Blanked") == near([[101.5], [2e-25]]) and drawn(ax, "No limit")[0] == near([102.5])
    assert "Disturbed" not in legend_of(ax) and ax.get_ylim()[1] > 7e-24
    assert ax.get_xlim() == (100, 103) and ax.get_yscale() == "log"


def test_a_search_gives_every_polarisation_and_its_detections(tmp_path):
    result = in_folder(tmp_path, made_up.limits(), made_up.limits(band(100, 103, 1e-25), polarisation="circular"))
    ax = plots.limits(result, axes())
    assert ax.get_ylabel() == r"Upper limit $h_0^{95\%}$" and drawn(ax, "Circular")[1] == near([1e-25] * 2)
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()
    assert drawn(ax, "Detection")[1] == near([found["h0"] for found in result.detections])
    ax = plots.limits(result, axes(), polarisation="circular", c="k", label="O3")
    assert legend_of(ax) == ["O3", "Detection"] and ax.lines[0].get_color() == "k"


def test_two_results_fit_on_the_same_axes():
    ax = plots.limits(made_up.limits(band(20, 90, 4e-23)), axes(), label="O2")
    plots.limits(made_up.limits(), ax, label="O3")
    assert ax.get_xlim() == (20, 103) and ax.get_ylim()[0] < 2e-25 and ax.get_ylim()[1] > 4e-23
    assert legend_of(ax)[:2] == ["O2", "O3"]


def test_kinds_at_other_confidences_say_so_and_those_at_other_distances_are_left_out(tmp_path):
    linear = made_up.limits(polarisation="linear", confidence=0.9, distance=2.0)
    result = in_folder(tmp_path, made_up.limits(distance=3.3), linear)
    assert legend_of(plots.limits(result, axes()))[:2] == [r"Isotropic, $95\%$", r"Linear, $90\%$"]
    ax = plots.ellipticity(result, axes())
    assert legend_of(ax) == ["Isotropic"] and ax.get_ylabel().endswith(r"at 3.3 kpc")


def test_a_star_that_is_not_excluded_is_drawn_apart_from_one_that_is():
    held = band(100, 101, 3e-25, r_mode_amplitude=0.02, equivalent_r_mode_amplitude=0.02)
    missed = band(101, 102, 2e-25, r_mode_amplitude=None, equivalent_r_mode_amplitude=0.01)
    ax = plots.r_mode_amplitude(made_up.limits(held, missed, distance=2.0), axes())
    assert drawn(ax, "Isotropic")[1] == near([0.02, 0.02, None, None]) and shaded(ax) == near([0.0192, 0.0208])
    assert ax.lines[1].get_ydata() == near([None, None, 0.01, 0.01]) and "Not excluded" in legend_of(ax)


def test_a_known_pulsar_of_one_frequency_is_drawn_under_its_name_as_text():
    row = band(59.2, 59.2, 3e-25, h0_spin_down=1.4e-24)
    ax = plots.limits(made_up.limits(row, pulsar={"name": AWKWARD}), axes())
    assert drawn(ax, "Spin-down limit")[1] == near([1.4e-24] * 2) and ax.lines[0].get_marker() == "o"
    assert ax.get_xlim()[0] < 59.2 < ax.get_xlim()[1] and ax.get_xticks().tolist() == [59.2]
    title = ax.get_legend().get_title()
    assert title.get_text().split() == AWKWARD.split() and not title.get_parse_math() and not title.get_usetex()


def test_limits_of_very_many_bands_are_not_dashed():
    def dashes(count):
        found = made_up.limits(*(band(low, low + 1, 1e-25) for low in range(100, 100 + count)), polarisation="linear")
        return plots.limits(found, axes()).lines[0].get_linestyle()

    assert (dashes(50), dashes(80)) == ("--", "-")


def test_limits_that_hold_nowhere_still_draw():
    assert legend_of(plots.limits(made_up.limits(band(100, 101, None)), axes())) == ["Isotropic", "No limit"]


def test_the_efficiency_is_of_the_deepest_band_unless_a_frequency_is_given():
    ax = plots.efficiency(made_up.limits(), axes())
    assert "101 to 102 Hz" in ax.get_xlabel() and ax.lines[1].get_xydata() == near([[2e-25, 0.95]])
    assert drawn(ax, "Isotropic")[1] == near([0.3, 0.9, 0.99]) and shaded(ax)[[0, -1]] == near([0.2, 1])
    assert "100 to 101 Hz" in plots.efficiency(made_up.limits(), axes(), freq=90).get_xlabel()


def test_outliers_are_drawn_by_fate_with_the_threshold_even_beyond_the_band():
    result = made_up.result(vetoed=[made_up.outlier(freq=100.07, two_f=90.0, veto="line")])
    ax = plots.outliers_frequency(result, axes())
    assert drawn(ax, "Vetoed") == near([[100.07], [90]]) and ax.get_xlim() == (100, 100.07)
    assert drawn(ax, "Detection")[1] == near([found["two_f"] for found in result.detections])
    assert drawn(ax, "Threshold")[1, 0] == result.summary["bands"][0]["threshold"]


def test_a_search_with_no_follow_up_shows_its_last_candidates():
    result = made_up.result(followup=[], detections=[], loudest_peak=None)
    assert drawn(plots.outliers_frequency(result, axes()), "Candidates")[1] == near(result.candidates[-1]["sum_two_f"])


def test_the_sky_is_in_hours_and_degrees_with_east_to_the_left():
    result = made_up.result(detections=[made_up.outlier(alpha=np.pi / 2, delta=-np.pi / 6)])
    ax = plots.outliers_sky(result, axes())
    assert drawn(ax, "Detection") == near([[6], [-30]]) and ax.get_xlim() == (24, 0)
    hours, degrees = drawn(ax, "Ecliptic")
    assert (hours[degrees.argmax()], degrees.max()) == pytest.approx((6, 23.439), abs=1e-3)
    ax = plots.outliers_sky(result, axes(projection="mollweide"))
    assert drawn(ax, "Detection") == near([[np.pi / 2], [-np.pi / 6]])
    assert ax.get_xticks()[0] == pytest.approx(2 * np.pi / 3) and ax.get_xticklabels()[0].get_text().startswith("$4^")


def test_a_patch_of_sky_across_zero_hours_stays_in_one_piece():
    patch = {"alpha": [-np.pi / 12, np.pi / 12], "delta": [0.2, 0.3]}
    result = made_up.result(patch, detections=[made_up.outlier(alpha=2 * np.pi - np.pi / 24, delta=0.25)])
    ax = plots.outliers_sky(result, axes())
    assert drawn(ax, "Detection")[0] == near([-0.5]) and ax.xaxis_inverted() and "Ecliptic" not in legend_of(ax)


def test_forecasts_and_costs_are_of_a_plans_tiers():
    plan = {"tiers": [{"freq": [20, 24], "sqrt_sn": 8e-24, "expected_depth": 40.0, "cpu_seconds": 100.0}]}
    assert plots.forecast(plan, axes()).lines[1].get_ydata() == near([2e-25] * 2)
    assert plots.depth(plan, axes()).lines[0].get_ydata() == near([40, 40])
    assert plots.cost(plan, axes()).lines[0].get_ydata() == near([25, 25])


def test_the_stages_and_the_data_are_drawn_from_the_summary():
    bump = {"detector": "L1", "freq": [100.01, 100.02], "kept": 0.7}
    cleaning = [{"freq": [100, 100.06], "bumps": [bump], "glitches": [], "sources": []}]
    result = made_up.result(cleaning=cleaning, cleaned_lines=[{"detector": "H1", "freq": [100.03, 100.031]}])
    summary = result.summary
    counts = [stage["candidates"] for stage in summary["stages"] + summary["followup"]]
    assert [bar.get_height() for bar in plots.stages(result, axes()).patches] == counts
    first = result.candidates[0][:1000]
    assert drawn(plots.candidates(result, axes(), x="alpha"), "Stage 1") == near([first["alpha"], first["f1dot"]])
    ax = plots.noise(result, axes())
    assert drawn(ax, "H1")[1] == near(summary["spectra"]["H1"]) and "Line" in legend_of(ax)
    ax = plots.cleaning(result, axes())
    assert drawn(ax, "L1 bumps")[1, :4] == near([0, 0.3, 0.3, 0]) and drawn(ax, "H1 lines")[1, 1] == 1


def test_the_diagnostics_are_those_of_the_outlier_that_is_asked_for():
    result = made_up.result()
    second = result.detections[1]
    days, two_f = drawn(plots.growth(result, axes(), number=2), "All")
    assert two_f == near(second["growth"]["two_f"]) and days == pytest.approx(np.arange(1, 25) / 6, rel=1e-3)
    ax = plots.detectors(result, axes(), number=2)
    assert [bar.get_height() for bar in ax.patches] == list(second["two_f_by_detector"].values())
    (_, low), (_, high) = ax.collections[0].get_segments()[0]
    noncentrality = second["expected_two_f_by_detector"]["H1"] - 4
    assert (high - low) / 2 == pytest.approx(np.sqrt(2 * (4 + 2 * noncentrality)))
    assert plots.segments(result, axes(), number=2).lines[0].get_ydata() == near(second["number_count"]["two_f"])
    assert plots.at_rest(result, axes(), number=2).patches[0].get_height() == second["at_rest"][0]["two_f"]
    assert drawn(plots.spectra(result, axes(), number=2), "L1")[1] == near(second["spectra"]["L1"])
    assert plots.track(result, axes(), number=2).lines[0].get_ydata() == near(second["track"]["freq"])
    ax = plots.profile(result, axes(), parameter="f1dot", number=2)
    power = int(ax.get_xlabel().split("10^{")[1].split("}")[0])
    assert ax.lines[0].get_xdata() * 10.0**power == near(second["profiles"]["f1dot"]["offset"]) and power < -8


def test_a_posterior_fills_a_figure():
    figure = Figure()
    assert plots.posterior(RUN, figure, number=2, parameters=["cosi"]) is figure
    assert [ax.get_xlabel() for ax in figure.axes] == [r"$\cos\iota$"]


def test_a_campaign_is_drawn_from_its_folder():
    found = json.loads((CAMPAIGN / "campaign.json").read_text())
    shares = [level["efficiency"] for level in found["levels"]]
    assert plots.efficiency(CAMPAIGN, axes()).lines[0].get_ydata() == near(shares)
    levels = [{"strength": 9.0, "injections": 10, "lost": {"stage 1": 4, "veto": 1}}]
    bars = plots.losses(found | {"levels": levels}, axes()).patches
    assert [(bar.get_y(), bar.get_height()) for bar in bars] == near([(0, 0.4), (0.4, 0.1)])
    assert "$f$" in legend_of(plots.pulls(found, axes()))


def test_a_validation_is_drawn_from_what_it_returned():
    assert plots.false_alarms(VALIDATION, axes()).lines[0].get_xydata().astype(float) == near([[1e-3, 1.1]])
    assert drawn(plots.noise_outliers(VALIDATION, axes()), "Loudest outlier") == near([[1, 2], [41, 47]])
    assert plots.distribution(VALIDATION, axes(), at_signals=True).patches[0].get_data().values == near([0.02] * 24)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.limits(made_up.result()), "has no folder"),
        (lambda: plots.limits(STORED / "2" / "followed"), "holds no upper limits. Run `cwslide limits`"),
        (lambda: plots.limits(RUN, polarisation="linear"), "can be isotropic"),
        (lambda: plots.limits(RUN, Figure()), "ax is a Figure"),
        (lambda: plots.stages(CAMPAIGN), "holds no finished search"),
        (lambda: plots.limits(None), "needs limits, and got None"),
        (lambda: plots.r_mode_amplitude(RUN), "with a distance"),
        (lambda: plots.efficiency(RUN), "keep no efficiency"),
        (lambda: plots.efficiency(made_up.limits(), freq="100"), "one number"),
        (lambda: plots.stages(made_up.limits()), "needs a search"),
        (lambda: plots.candidates(RUN, x="asini"), "x is 'asini'"),
        (lambda: plots.growth(RUN, number=0), "from 1 to 2"),
        (lambda: plots.growth(RUN, number=3), "from 1 to 2"),
        (lambda: plots.growth(RUN, kind="vetoed"), "no outlier"),
        (lambda: plots.growth(RUN, kind="bands"), "can be detections, outside, vetoed"),
        (lambda: plots.growth(made_up.result(detections=[{"freq": 100.0}])), "kept no diagnostics"),
        (lambda: plots.profile(RUN, parameter="f2dot"), "can be alpha"),
        (lambda: plots.posterior(STORED / "2" / "followed"), "holds no posterior"),
        (lambda: plots.posterior(RUN, axes().figure), "empty matplotlib Figure"),
        (lambda: plots.losses(RUN), "what cwslide.campaign returned"),
        (lambda: plots.noise(STORED / "1"), "kept no spectra"),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_its_cure(call, message):
    with pytest.raises(InputError, match=message):
        call()
