"""The estimates of work, against the kernels' own counters."""

import numpy as np
import pytest

from cwslide.demod import work as counter
from cwslide.stackslide import engine, partition
from cwslide.stackslide.bank.regions import region_between
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.prediction import workload
from tests.stackslide.stages import noise, stage_of

NOTHING = engine.Selection(1e9, 1)


def ratios(estimate, outcome):
    """Return the estimate over the count, for each counter that is in use."""
    pairs = zip(counter.FLOPS, estimate.work, outcome.work, strict=True)
    found = {name: estimated / counted for name, estimated, counted in pairs if counted}
    found.pop("bytes_rescreened", None)  # it depends on the threshold, so only a trial counts it
    return found | {"templates": estimate.templates / outcome.templates}


@pytest.mark.parametrize(
    "stage",
    [(6, 1, "whole", "resample", 0.004), (4, 1, "whole", "dirichlet"), (20, 1, "point", "resample", 0.02, -2e-9)],
)
def test_a_sweep_is_estimated_within_a_third(stage):
    stage = stage_of(*stage)
    counted = engine.merge([engine.sweep(noise(), stage, NOTHING, patch) for patch in partition.patches(stage)], 0)
    found = ratios(workload.of_sweep(stage, 1800), counted)
    assert found == pytest.approx(dict.fromkeys(found, 1), abs=1 / 3)


def test_the_templates_of_a_wide_space_are_counted():
    stage = stage_of(6, 1, width=0.05, f1dot=-1e-8)
    listed = sum(stage.bank.tracks(patch.points, patch.box).n_bins.sum() for patch in partition.patches(stage))
    assert workload.count_templates(stage) == pytest.approx(listed, rel=0.2)


@pytest.mark.parametrize(
    ("later", "unchecked"),
    [
        ((1, 20, "point"), ["sfts_projected"]),  # the candidates of a batch share one projection
        # Only some of these cells use chunks, and the estimate knows only the average cell.
        ((5, 4, "whole"), ["kernel_terms", "sft_bins", "chunks_rotated", "chunk_bins"]),
    ],
)
def test_a_refinement_is_estimated_within_a_half(later, unchecked):
    """Twelve random candidates are refined, in a directed search and in one of the whole sky."""
    stage = stage_of(*later, width=0.02, f1dot=-1e-8, first=False)
    first = stage_of(10, 2, later[2], width=0.02, f1dot=-1e-8)
    region = region_between(first.bank, 1.4, stage.bank)
    candidates = Candidates.of(*stage.space.draw(12, np.random.default_rng(0)))
    counted = engine.refine(noise(), stage, region, NOTHING, candidates)
    found = ratios(workload.of_region(stage, region, 1800).times(12), counted)
    for name in ["batches", *unchecked]:  # many candidates share a batch
        del found[name]
    assert found == pytest.approx(dict.fromkeys(found, 1), abs=0.5)
