"""What does the search really execute? Run this in a copy of this folder."""

import cwslide

cwslide.simulate("simulate.toml", "data.h5", overwrite=True)
found = cwslide.flops("search.toml", "flops", sweeps=False, overwrite=True, progress=True)

for number, stage in enumerate(found["stages"], 1):
    print(
        f"stage {number}: {stage['demod_flop']:.2g} flop to demodulate; the paper says {stage['paper_demod_flop']:.2g}"
    )
