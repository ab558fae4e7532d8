"""The paper's own search at 800 Hz: what a slice, a unit, an injection and a loud source cost, in time and memory."""

import gc
import resource
import time
from contextlib import contextmanager

import numpy as np
import tomli_w

from cwslide.pipeline.planning.survey import make_survey
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.search import tasks
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.studies.injection.recovery import recover
from cwslide.pipeline.studies.injection.trials import Background, Trial
from cwslide.signals.source import Source
from cwslide.stackslide.candidates import Candidates

NOISE = {"detectors": ["H1"], "freq": [5.0, 1100.0], "duration": "365 d", "t_sft": 900, "sqrt_sn": 1e-23}
LOUD = {"alpha": 2.2, "delta": 0.5, "freq": 800.03, "f1dot": -4e-7, "f2dot": 2e-16, "cosi": 0.3}
COMB = {"freq": 780.3, "spacing": 0.5, "teeth": 60, "snr": 30}
# The paper's three stages, with rungs between the last two. Without them, one candidate would have 6e10 templates.
STAGES = [(10, 2.6), (12, 3.5), (12, 5), (12, 7), (12, 10), (12, 13), (12, 17), (12, 22), (12, 28), (8, 45)]


@contextmanager
def measured(label):
    began = time.process_time()
    yield
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"{label}: {time.process_time() - began:.2f} s; peak so far {peak / 1e9:.2f} GB, target 2", flush=True)


def problem_in(folder, **added):
    path = folder / f"sim{len(added)}.toml"
    path.write_text(tomli_w.dumps(NOISE | added))
    return open_problem(
        {
            "data": {"simulation": str(path)},
            "space": {"freq": [800.0, 800.1], "tau_min": "40 yr"},
            "search": {"snr": 39.7, "calibrate": False},
            "stage": [{"segments": count, "segment_length": f"{days} d"} for count, days in STAGES],
        }
    )


def young(folder, repeats):
    """Run a few units and injections, and then take a loud source and a comb out of one slice."""
    problem = problem_in(folder)
    search = Search(problem, make_survey(problem))
    print(f"{len(problem.bands)} slices of {problem.band_bytes / 1e6:.0f} MB")
    with measured("reading a slice"):
        band = search.band(problem.typical_index)
    with measured("cleaning it"):
        tasks.clean_band(search, band.index)
    count = search.count_units(band, size=2e10)  # about a second each, as in a pilot
    for unit in np.random.default_rng(0).integers(count, size=repeats).tolist():
        with measured(f"one of its {count} units"):
            search.search_unit(band, unit, count)
    del band
    for number in range(repeats):
        trial = Trial(0, "snr", 39.7, number)
        with measured("an injection at the target, target 2 s"):
            record = recover(Background(search, trial.band_index(problem)), trial)
        print(f"  2F {record['two_f']}, lost at {record['lost_at']}")

    survey = search.survey
    del search
    gc.collect()
    problem = problem_in(folder, signal=[LOUD | {"snr": 300}], line=[COMB])
    search = Search(problem, survey.with_data_of(problem))
    index = problem.band_of(Source(ref_time=problem.space.ref_time, **LOUD))
    with measured("simulating, cleaning and following up a source of SNR 300 under a comb"):
        cleaned = tasks.clean_band(search, index)
        result, _ = tasks.follow_up_band(search, cleaned.recipe, cleaned, tasks.PeaksToClassify(Candidates(), []))
    print(f"  SNRs {[round(outlier.two_f**0.5) for outlier in result.outliers]}, target [300]")
