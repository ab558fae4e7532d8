"""A real run's gaps and noise curves, drifting noise, and strong lines in H1 that the search is not told of."""

import cwslide
from tests.helpers import SHARED, simulated, stage_list

SEARCHES, INJECTIONS, SNR = 50, 300, 16
LINES = [
    {"detector": "H1", "freq": 100.0051, "snr": 10},
    {"detector": "H1", "freq": 100.0152, "snr": 6, "wander": 0.001},
]


def conditions(folder, repeats):
    real = {"segments": "segments/o3a_{}.txt", "asd": "asd/o3a_{}.txt.gz"}
    real = {key: {name: str(SHARED / path.format(name)) for name in ("H1", "L1")} for key, path in real.items()}

    def config(seed, band):
        files = [simulated(folder / "data.h5", 20, 99.9, 100.1 + band, seed=seed, drift=3, line=LINES, **real)]
        where = {"freq": [100.0, 100.0 + band], "f1dot": [-1e-9, 0.0]}
        return {
            "data": {"files": files},
            "space": where,
            "search": {"snr": SNR},
            "stage": stage_list((30, 0.5), (8, 2.5)),
        }

    # The narrow band, all round the lines, is the worst case for false alarms.
    found = [cwslide.search(config(seed, 0.02), threads=1).summary for seed in range(SEARCHES)]
    print(
        f"{SEARCHES} searches of noise: {sum(len(s['detections']) for s in found)} detections, "
        f"{sum(len(s['vetoed']) for s in found)} vetoed; {sum(s['stages'][0]['crossings'] for s in found)} first-stage "
        f"crossings against {sum(s['stages'][0]['expected_crossings'] for s in found):.0f}",
        flush=True,
    )
    campaign = cwslide.campaign(
        config(0, 0.5), folder / "campaign", injections=INJECTIONS, snr=SNR, noise="data", threads=1
    )
    (level,) = campaign["levels"]
    print(
        f"over 0.5 Hz: {level['recovered']} of {INJECTIONS} recovered, against {campaign['planned_efficiency']:.1%} "
        f"planned; lost at {level['lost']}"
    )
