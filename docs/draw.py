"""Draw the figures of method.md: `python docs/draw.py [NAME ...]`.

They are kept in docs/images, so that the pages show them without Sphinx. Those that need data use the public
interface alone.
"""

import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy import stats
from scipy.constants import Julian_year, day

import cwslide

IMAGES = Path(__file__).parent / "images"
SUM_LABEL = r"sum of $2\mathcal{F}$"


def stack_slide(folder: Path) -> Figure:
    """Return the 2F of each day of a simulation, beside their sum with and without sliding."""
    days = np.arange(30)
    start = 1238166018
    sky = {"alpha": 2.2, "delta": 0.5}
    bin_width = 0.5 / day
    bins_a_day = -2
    f1dot = bins_a_day * bin_width / day
    first_bin = -120
    source = sky | {"freq": 100.0, "f1dot": f1dot, "ref_time": start + day / 2, "h0": 2.6e-25, "cosi": 0.5}

    spectra = []
    for number in days.tolist():
        path = folder / f"day{number}.h5"
        times = {"start": start + number * day, "duration": "1 d"}
        cwslide.simulate(times | {"freq": [99.9, 100.1], "sqrt_sn": 1e-23, "seed": number, "signal": [source]}, path)
        lowest = source["freq"] + first_bin * bin_width
        found = cwslide.fstat(path, **sky, freq=lowest, f1dot=f1dot, band=180 * bin_width, df=bin_width)
        spectra.append(found["two_f"])
    two_f = np.array(spectra)
    offsets = (first_bin + np.arange(two_f.shape[1])) * bin_width * 1e3  # mHz
    slid = np.array([np.roll(row, -bins_a_day * number) for number, row in enumerate(two_f)])

    figure, axes = plt.subplots(
        2, 2, sharex=True, sharey="row", figsize=(8, 4), layout="constrained", height_ratios=[3, 2]
    )
    for (above, below), rows, title in zip(axes.T, [two_f, slid], ["Stacked", "Slid along the track"], strict=True):
        image = above.pcolormesh(offsets, days + 1, rows, cmap="Greys", vmin=2, vmax=22)
        above.set_title(title)
        below.plot(offsets, rows.sum(axis=0), linewidth=1)
        below.set_xlabel("frequency - 100 Hz (mHz)")
    axes[0, 0].set_ylabel("segment")
    axes[1, 0].set_ylabel(SUM_LABEL)
    figure.colorbar(image, ax=axes[0], label=r"$2\mathcal{F}$")
    return figure


def thresholds(_: Path) -> Figure:
    """Return the distributions of a sum of 2F in noise and at a signal, with the threshold that dismisses 10%."""
    noise = stats.chi2(4 * 40)
    signal = stats.ncx2(4 * 40, 120)
    threshold = signal.ppf(0.1)
    sums = np.linspace(100, 390, 600)

    figure, ax = plt.subplots(figsize=(7, 2.8), layout="constrained")
    ax.plot(sums, noise.pdf(sums), label="noise")
    ax.plot(sums, signal.pdf(sums), linestyle="--", label="at a signal")
    false_alarm = rf"false alarms, $\alpha$ = {noise.sf(threshold):.0e}"
    ax.fill_between(sums, noise.pdf(sums), where=sums > threshold, label=false_alarm)
    ax.fill_between(sums, signal.pdf(sums), where=sums < threshold, alpha=0.4, label=r"dismissals, $\beta$ = 0.1")
    ax.axvline(threshold, color="black", linewidth=1, label="threshold")
    ax.set(yscale="log", ylim=(1e-8, 0.1), xlim=sums[[0, -1]], xlabel=SUM_LABEL, ylabel="probability density")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def hierarchy(folder: Path) -> Figure:
    """Return the candidates of each stage of the demo, against their frequency."""
    truth, result = cwslide.demo(folder / "demo", threads=1)
    figure, axes = plt.subplots(1, len(result.stages), sharex=True, figsize=(8, 2.8), layout="constrained")
    for number, (ax, stage, candidates) in enumerate(zip(axes, result.stages, result.candidates, strict=True), 1):
        offsets = (candidates["freq"] - 100) * 1e3
        ax.axvline((truth["freq"] - 100) * 1e3, color="C1", linewidth=6, alpha=0.35, zorder=0)
        ax.plot(offsets, candidates["sum_two_f"], ".", markersize=3)
        ax.axhline(stage["threshold"], color="black", linewidth=1)
        ax.set_title(f"Stage {number}: {stage['segments']} x {stage['segment_length'] / day:.2g} d")
    axes[0].set_ylabel(SUM_LABEL)
    figure.supxlabel("frequency - 100 Hz (mHz)", fontsize="medium")
    return figure


def _hexagonal_lattice(radius: float) -> np.ndarray:
    """Return points [point, 2] of A_2* whose discs of that radius cover the middle of the plane."""
    column, row = np.mgrid[-40:41, -40:41].reshape(2, -1)
    return np.sqrt(3) * radius * np.column_stack([column + row / 2, row * np.sqrt(3) / 2])


def regions(_: Path) -> Figure:
    """Return a sketch of a first stage's lattice, and of the next stage's templates round one candidate."""
    mismatch = 0.5
    first = _hexagonal_lattice(np.sqrt(mismatch))
    first = first[np.hypot(*first.T) < 4]
    second = _hexagonal_lattice(np.sqrt(mismatch)) / [4, 7]  # longer segments resolve each direction better
    region_radius = np.sqrt(0.4 + 2 * mismatch)
    second = second[np.hypot(*second.T) < region_radius + 0.1]

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.1), layout="constrained")
    for centre in first:
        left.add_patch(Circle(centre, np.sqrt(mismatch), fill=False, color="0.75", linewidth=0.7))
    right.plot(*second.T, ".", color="C0", markersize=2.5, label="template of stage 2")
    right.add_patch(Circle((0, 0), region_radius, fill=False, color="black", linestyle="--", label="region"))
    for ax, title in ((left, "Stage 1 covers the space"), (right, "Stage 2 covers a region")):
        ax.plot(*first.T, "o", color="0.4", markersize=4, label="template of stage 1")
        ax.plot(0, 0, "s", color="black", label="candidate")
        ax.plot(0.62, 0.55, "*", color="C1", markersize=12, label="source")
        ax.set(xlim=(-2, 2), ylim=(-1.7, 1.7), aspect="equal", xticks=[], yticks=[], title=title)
    figure.legend(*right.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def strips(_: Path) -> Figure:
    """Return a sketch of the frequencies that young stars pass through, for all their spin-downs and for a slice."""
    freq = 800.0
    fastest = -freq / (40 * Julian_year)
    days = np.linspace(-182, 182, 201)
    elapsed = days * day

    figure, ax = plt.subplots(figsize=(7, 2.8), layout="constrained")
    ax.axhspan(
        freq + fastest * elapsed[-1], freq - fastest * elapsed[-1], color="0.92", label="bins that they all need"
    )
    ax.fill_between(days, freq, freq + fastest * elapsed, color="0.7", linewidth=0, label="tracks of all the stars")
    spread = 1e-4 * freq + 0.01 * np.abs(fastest * elapsed)  # the Doppler shift, and a fiftieth of the range of f1dot
    middle = freq + 0.6 * fastest * elapsed
    ax.fill_between(days, middle - spread, middle + spread, color="C0", label="strip of one slice")
    ax.set(xlim=days[[0, -1]], xlabel="days from the reference time", ylabel="frequency (Hz)")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def main(names: list[str]) -> None:
    """Draw the figures with those names, or all of them."""
    figures = {draw.__name__: draw for draw in (stack_slide, hierarchy, regions, thresholds, strips)}
    for name in names or figures:
        with tempfile.TemporaryDirectory() as folder:
            figures[name](Path(folder)).savefig(IMAGES / f"{name}.png", dpi=110)


if __name__ == "__main__":
    main(sys.argv[1:])
