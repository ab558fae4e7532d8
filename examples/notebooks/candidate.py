# %% [markdown]
# # Explore a candidate
#
# A search has left us a rough candidate. Where exactly is its peak, does it behave like a star, and how strong is it?
#
# This file is a notebook in Jupytext's "percent" format: open it in Jupyter, or run it with Python. It takes a few
# seconds, and writes to the working folder.

# %%
import matplotlib.pyplot as plt
import numpy as np

import cwslide

# %% [markdown]
# ## The data
#
# We make 20 days of H1 and L1, with gaps, a line in H1, and one star. For your own SFTs, skip this cell and give
# `open_data` their names, such as `"sfts/*.sft"`.

# %%
truth = {"alpha": 2.2, "delta": 0.5, "freq": 100.01, "f1dot": -3e-10, "cosi": 0.3, "psi": 0.2}
simulation = {
    "duration": "20 d",
    "freq": [99.9, 100.1],
    "sqrt_sn": 1e-23,
    "duty_cycle": 0.8,
    "signal": [truth | {"snr": 18}],
    "line": [{"detector": "H1", "freq": 100.04, "snr": 3}],
    "seed": 1,
}
made = cwslide.simulate(simulation, "candidate.h5", overwrite=True)

# %%
data = cwslide.open_data("candidate.h5")
print(data)

# %% [markdown]
# ## The candidate
#
# It came from a search of ten segments. In noise, the sum of their 2F has a mean of 40, so this is loud. But the
# coherent 2F of all the data needs a far more exact template, and sees little of it.

# %%
candidate = {"alpha": 2.2, "delta": 0.5, "freq": 100.0100012, "f1dot": -3.02e-10}
print(f"Summed over 10 segments: {data.two_f(candidate, segments=10):.0f}")
print(f"Coherent: {data.two_f(candidate):.0f}")

# %% [markdown]
# ## Find the peak
#
# The metric says how fine a grid must be. A step of sqrt(0.05 / g) in one coordinate loses 5% of 2F.

# %%
metric = data.metric(candidate, coordinates=["freq", "f1dot"])
freq_step, f1dot_step = np.sqrt(0.05 / np.diag(metric))
steps = np.arange(-40, 41)
freq = candidate["freq"] + freq_step * steps
f1dot = candidate["f1dot"] + f1dot_step * steps
spin_map = data.two_f(candidate, freq=freq, f1dot=f1dot[:, None])

row, column = np.unravel_index(spin_map.argmax(), spin_map.shape)
peak = candidate | {"freq": freq[column], "f1dot": f1dot[row]}
print(f"2F is {spin_map.max():.0f} at {peak['freq']:.8f} Hz and {peak['f1dot']:.4g} Hz/s")

# %%
alpha = peak["alpha"] + np.linspace(-0.002, 0.002, 81)
delta = peak["delta"] + np.linspace(-0.004, 0.004, 81)
sky_map = data.two_f(peak, alpha=alpha, delta=delta[:, None])

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.pcolormesh(1e6 * (freq - candidate["freq"]), 1e12 * f1dot, spin_map)
left.plot(0, 1e12 * candidate["f1dot"], "w+")
left.set(xlabel="frequency from the candidate (µHz)", ylabel="f1dot (pHz/s)")
figure.colorbar(right.pcolormesh(alpha, delta, sky_map), label="2F")
right.set(xlabel="alpha (rad)", ylabel="delta (rad)")

# %% [markdown]
# ## Is it a star?
#
# A star is in both detectors, and its 2F grows steadily with the data. A line is in one, and a glitch is at one time.

# %%
by_detector = {name: data.two_f(peak, detectors=name) for name in data.detectors}
print(*(f"{name}: 2F = {two_f:.0f}" for name, two_f in by_detector.items()), sep="\n")

start, end = data.span
days = np.arange(1, 21)
spans = [(start, start + 86400 * day) for day in days]
growth = np.array([data.two_f(peak, span=span) for span in spans])
share = np.array([data.snr(peak, h0=1e-25, span=span) ** 2 for span in spans])
expected = 4 + (growth[-1] - 4) * share / share[-1]

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(days, growth, "o", label="measured")
left.plot(days, expected, label="a steady star")
left.set(xlabel="days of data", ylabel="2F")
left.legend()
for name in data.detectors:
    right.plot(*data.asd(name, freq=(99.98, 100.06)), label=name)
right.axvspan(peak["freq"] * (1 - 1e-4), peak["freq"] * (1 + 1e-4), color="0.9", label="Doppler range")
right.set(xlabel="frequency (Hz)", ylabel=r"ASD (Hz$^{-1/2}$)")
right.ticklabel_format(axis="x", useOffset=False)
right.legend()

# %% [markdown]
# ## Fit it
#
# A search of a small space round the peak fits every parameter, with its error, and applies the pipeline's own vetoes.

# %%
space = {
    "alpha": [2.19, 2.21],
    "delta": [0.49, 0.51],
    "freq": [peak["freq"] - 2e-5, peak["freq"] + 2e-5],
    "f1dot": [peak["f1dot"] - 1e-11, peak["f1dot"] + 1e-11],
}
result = cwslide.search({"data": data, "space": space, "search": {"snr": 15}})
(found,) = result.detections
print(f"h0 is {found['h0']:.2g} +- {found['h0_error']:.1g}, and truly {made['signals'][0]['h0']:.2g}")
print(f"The fitted template loses {data.mismatch(truth, found):.1%} of the true star's 2F")

# %% [markdown]
# ## Would we have seen a weaker one?
#
# We add a star of half that amplitude to the same data, at another frequency. No file changes.

# %%
with_weaker = data.with_signal(found, freq=99.96, h0=found["h0"] / 2)
(weaker,) = with_weaker.signals
print(f"Its 2F is {with_weaker.two_f(weaker):.0f}, and {4 + weaker['snr'] ** 2:.0f} on average")
