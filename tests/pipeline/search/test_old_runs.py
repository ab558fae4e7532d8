"""The units of release 0.1.0, and when one of its saved sweeps can be used."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest

from cwslide.pipeline.search import old_runs
from cwslide.pipeline.search.candidate_limit import CandidateLimit


class TwoTiles:
    """Four boxes, and tiles whose units take sqrt(225 x 4) / 15 = 2 s each."""

    n_tiles, n_boxes = 2, 4

    def tile(self, index):
        seconds = np.array([[0, 1, 2, 3, 4], [0, 1.5, 3]][index])
        return Stub(total=225, seconds=seconds, patch=lambda box, cut: (index, box, cut.start, cut.stop))

    def box(self, number):
        return number


def test_units_go_by_tile_then_by_box_then_by_cells():
    partition = TwoTiles()
    cuts = [[(0, 2), (2, 4), (4, 5)], [(0, 2), (2, 3)]]
    expected = [(tile, box, *cut) for tile in range(2) for box in range(4) for cut in cuts[tile]]
    assert [old_runs.unit(partition, number) for number in range(old_runs.count_units(partition))] == expected


@pytest.mark.parametrize(
    ("cleaning", "toplist", "crossings", "serves"),
    [(None, 5, 99, True), ("a line", 5, 1, False), ("a line", None, 24, True), ("a line", None, 26, False)],
)
def test_a_saved_sweep_serves_unless_what_was_cleaned_had_flooded_it(monkeypatch, cleaning, toplist, crossings, serves):
    monkeypatch.setattr(old_runs, "limit_of", lambda plan, stage, share: CandidateLimit(100 * share, 0))
    plan = Stub(config=Stub(search=Stub(toplist=toplist)), baseline=[Stub(templates=800)])
    band = Stub(data=Stub(cleaning=cleaning), plan=plan)
    assert old_runs._still_serves(band, Stub(templates=200, crossings=crossings)) == serves
