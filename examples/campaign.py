"""How deep does the search go? Run this in a copy of this folder."""

import cwslide

cwslide.simulate("simulate.toml", "data.h5", overwrite=True)
found = cwslide.campaign("search.toml", "campaign", snr=[10, 12, 14, 16], injections=25, progress=True)

for level in found["levels"]:
    print(f"snr {level['strength']}: {level['efficiency']:.0%} recovered; lost at {level['lost']}")
depth, error = found["sensitivity"]["90%"]["depth"]
print(f"The 90% depth is {depth:.1f} +- {error:.1f}. See campaign/campaign.html.")
