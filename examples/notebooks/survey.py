# %% [markdown]
# # A small survey, with upper limits
#
# We search the whole sky over 6 Hz within a budget of CPU time, and set upper limits wherever nothing is found.
#
# This file is a notebook in Jupytext's "percent" format: open it in Jupyter, or run it with Python. It takes about a
# CPU minute, and writes to the working folder.

# %%
import matplotlib.pyplot as plt
import numpy as np

import cwslide

# %% [markdown]
# ## The data
#
# The data are ten days of H1 and L1, on a noise curve that falls steeply, as real ones do at low frequency. They have
# two lines. We then add one star, which the search is not told of.

# %%
curve = np.linspace(20, 40, 41)
np.savetxt("asd.txt", np.column_stack([curve, 2e-23 * (curve / 30) ** -3]))
simulation = {
    "duration": "10 d",
    "freq": [26.8, 33.2],
    "asd": "asd.txt",
    "duty_cycle": 0.8,
    "line": [{"detector": "H1", "freq": 28.3, "snr": 15, "wander": 2e-4}, {"detector": "L1", "freq": 32.1, "snr": 6}],
    "seed": 1,
}
cwslide.simulate(simulation, "survey.h5", overwrite=True)

star = {"alpha": 4.1, "delta": -0.6, "freq": 30.4, "f1dot": -2e-10}
data = cwslide.open_data("survey.h5").with_signal(star, snr=24)
print(data)

# %%
figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
for name in data.detectors:
    axes.semilogy(*data.asd(name), linewidth=0.5, label=name)
axes.set(xlabel="frequency (Hz)", ylabel=r"ASD (Hz$^{-1/2}$)")
axes.legend()

# %% [markdown]
# ## Plan
#
# Given a budget, the plan chooses the stages and the thresholds that go deepest. It is saved as a file that `search`
# runs as it stands. A real survey differs only in its `freq` and its `budget`.

# %%
settings = {"data": data, "space": {"freq": [27, 33], "f1dot": [-1e-9, 0]}, "search": {"budget": "5 s"}}
plan = cwslide.plan(settings, "survey_plan.toml", overwrite=True)
print(f"It forecasts {plan['cpu_seconds']:.1f} CPU seconds, and a depth of {plan['expected_depth']:.1f} Hz^-1/2.")

# %% [markdown]
# ## Search
#
# The lines are cleaned out or vetoed, and the star is found. The whole report is in survey/report.html.

# %%
result = cwslide.search("survey_plan.toml", "survey", overwrite=True, progress=True)
print(result.table["freq", "f1dot", "alpha", "delta", "two_f", "h0"])

# %%
figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
cwslide.plots.outliers_frequency(result, ax=axes)

# %% [markdown]
# ## Upper limits
#
# `limits` injects signals into each band's own data, until it knows the h0 at which 90% of them would have been found.
# The table is in survey/limits.ecsv.

# %%
limits = cwslide.limits("survey", confidence=0.9, precision=0.1, progress=True)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
cwslide.plots.limits("survey", ax=left)
cwslide.plots.ellipticity("survey", ax=right)
