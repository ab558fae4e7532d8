# %% [markdown]
# # An injection campaign, with its thresholds validated
#
# How deep does a search go, and do its thresholds do what the plan promises? We inject signals and count how many are
# recovered, and then check each threshold by Monte Carlo.
#
# This file is a notebook in Jupytext's "percent" format: open it in Jupyter, or run it with Python. It takes half a
# CPU minute, and writes to the working folder.

# %%
import matplotlib.pyplot as plt

import cwslide

# %% [markdown]
# ## The data and the search
#
# The data are ten days of noise, with gaps and a drifting level. The search covers a patch of sky in two stages. Its
# target is an SNR of 14, from which the plan sets each stage's threshold.

# %%
noise = {"duration": "10 d", "freq": [99.92, 100.1], "sqrt_sn": 1e-23, "duty_cycle": 0.8, "drift": 2, "seed": 1}
cwslide.simulate(noise, "noise.h5", overwrite=True)

settings = {
    "data": cwslide.open_data("noise.h5"),
    "space": {"freq": [100.0, 100.02], "f1dot": [-1e-9, 0.0], "alpha": [2.0, 2.6], "delta": [0.1, 0.7]},
    "search": {"snr": 14},
    "stage": [{"segments": 16, "segment_length": "12 h"}, {"segments": 4, "segment_length": "2.5 d"}],
}
plan = cwslide.plan(settings)
print(f"The plan detects {plan['detection_probability']:.0%} of the sources at its target.")

# %% [markdown]
# ## Inject and recover
#
# Each signal has a random place and orientation, and fresh noise at the data's own levels. Run again with more
# `injections`, the campaign makes only the new ones. It also writes campaign/campaign.html.

# %%
campaign = cwslide.campaign(settings, "campaign", snr=[8, 10, 12, 14, 16], injections=20, progress=True)
for level in campaign["levels"]:
    print(f"SNR {level['strength']:g}: {level['efficiency']:.0%} recovered")
depth, error = campaign["sensitivity"]["90%"]["depth"]
print(f"The 90% depth is {depth:.1f} +- {error:.1f} Hz^-1/2.")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
cwslide.plots.efficiency(campaign, ax=left)
cwslide.plots.losses(campaign, ax=right)

# %% [markdown]
# ## Validate the thresholds
#
# The plan forecasts how often noise passes each threshold, and how often a signal at the target fails to. `validate`
# measures both, and lowers any threshold that loses more signals than it should.

# %%
validation = cwslide.validate(settings, "validation", signals=150, noise_runs=40, overwrite=True, progress=True)
print(f"The thresholds {validation['verdict']}.", *validation["failures"], sep="\n")
for number, stage in enumerate(validation["stages"], 1):
    print(f"Stage {number}: planned {stage['threshold']:.1f}, corrected {stage['corrected_threshold']:.1f}")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
cwslide.plots.false_alarms(validation, ax=left)
cwslide.plots.distribution(validation, ax=right, at_signals=True)

# %% [markdown]
# ## One whole search
#
# The campaign searched only a box round each signal. As a last check, we add one star to the data themselves, and
# search the whole space for it, blind.

# %%
star = {"alpha": 2.3, "delta": 0.4, "freq": 100.013, "f1dot": -4e-10, "cosi": 0.2}
data = settings["data"].with_signal(star, snr=16)
result = cwslide.search(settings | {"data": data})
for found in result.detections:
    print(f"2F = {found['two_f']:.0f} at {found['freq']:.6f} Hz, with a mismatch of {data.mismatch(star, found):.2f}")
