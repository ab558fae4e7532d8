import numpy as np
import pytest

from cwslide.pipeline.report.drawing import layout
from cwslide.pipeline.report.drawing.corner_plot import for_axis
from cwslide.pipeline.report.symbols import label, scientific
from tests.pipeline.report.made_up import axes


@pytest.mark.parametrize(("width", "columns"), [(20, 4), (19.9, 2), (12, 2), (11.9, 1)])
def test_a_legend_takes_as_few_rows_as_fit(width, columns):
    assert layout.columns_that_fit([3, 5, 7, 5], width) == columns


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_a_legend_lies_inside_the_axes_and_above_the_data(scale):
    ax = axes(yscale=scale)
    for name in ("Isotropic", "Circular", "Spin-down limit", r"Noise $S_n^{1/2}$", "Detection"):
        ax.plot([1, 2], [3, 40], label=name)
    layout.finish(ax, "J0534+2200")
    box = ax.get_legend().get_window_extent()
    gap = box.y0 - ax.transData.transform((2, 40))[1]
    assert 0 < gap < 0.15 * ax.bbox.height and ax.bbox.x0 < box.x0 and box.x1 < ax.bbox.x1
    assert ax.get_autoscaley_on()  # so that a second result can be drawn on the same axes


@pytest.mark.parametrize("ratio", [1.02, 2.9, 5.1, 9.9, 13, 140, 160, 1e7])
def test_a_logarithmic_axis_has_a_few_ticks_however_wide_it_is(ratio):
    ax = axes(yscale="log", ylim=(1.01e-25, 1.01e-25 * ratio))
    layout.log_ticks(ax.yaxis)
    ticks = ax.yaxis.get_majorticklocs()
    assert 2 <= np.sum((ticks >= 1.01e-25) & (ticks <= 1.01e-25 * ratio)) <= 8


@pytest.mark.parametrize(("low", "high"), [(20, 2000), (25, 45), (100, 100.03), (1234.56789, 1234.56791)])
def test_frequencies_are_written_in_full_and_do_not_touch(low, high):
    ax = axes()
    layout.frequency_axis(ax, low, high)
    shown = [text for text in ax.get_xticklabels() if low <= text.get_position()[0] <= high]
    assert [float(text.get_text()) for text in shown] == pytest.approx([t.get_position()[0] for t in shown], rel=1e-12)
    edges = np.ravel([text.get_window_extent().intervalx for text in shown])
    assert len(shown) >= 2 and np.all(np.diff(edges) > 0)
    assert (ax.get_xscale() == "log") == (low == 20)


def test_an_axis_needs_few_digits():
    spread = np.array([-2.0, 0, 2])
    text, values = for_axis("freq", 100 + 1e-7 * spread)
    assert text == r"$\Delta f$ ($10^{-7}$ Hz)" and values == pytest.approx(spread)
    text, values = for_axis("h0", 1e-25 * (3 + spread))
    assert text == "$h_0$ ($10^{-25}$)" and values == pytest.approx(3 + spread)
    assert for_axis("cosi", 0.1 * spread)[0] == r"$\cos\iota$"


def test_numbers_and_labels_are_written_as_a_journal_prints_them():
    assert [scientific(x) for x in (2e-25, 1000, -1e-9, 9.996e4)] == [
        r"2\times10^{-25}",
        "10^{3}",
        "-10^{-9}",
        "10^{5}",
    ]
    assert label("f1dot", "Spin-down", -9) == r"Spin-down $\dot{f}$ ($10^{-9}$ Hz s$^{-1}$)"
