"""The summary's lists of what cleaning took out."""

from cwslide.pipeline.search.records import BandResult
from cwslide.pipeline.search.removals import joined, removals


def bump(low, high, peak, kept, detector="H1"):
    return {"detector": detector, "freq": [low, high], "peak": peak, "kept": kept}


def test_entries_of_one_detector_that_overlap_are_joined_with_the_worst_of_each_figure():
    entries = [bump(3, 4, 9, 0.8), bump(1, 5, 2, 0.5), bump(6, 7, 2, 0.9), bump(6, 7, 3, 0.1, "L1")]
    assert joined(entries) == [bump(1, 5, 9, 0.5), *entries[2:]]
    assert entries[1] == bump(1, 5, 2, 0.5)


def test_level_bands_keep_their_own_entries_and_the_strips_share_one():
    def result(low, count):
        glitches = [{"detector": "H1", "count": count, "share": count / 10}]
        removed = {"freq": [low, low + 5], "bumps": [bump(8, 9, count, 1)], "glitches": glitches, "sources": [count]}
        return BandResult((), (), None, [{"detector": "H1", "freq": [7, 7], "share": count / 10}], removed)

    results = [result(0, 1), result(5, 3), result(6, 2)]
    lines, (level, strips) = removals(results, [False, True, True])
    assert [line["share"] for line in lines] == [0.1, 0.3] and level == results[0].removed
    assert (strips["freq"], strips["bumps"], strips["sources"]) == ([5, 11], [bump(8, 9, 3, 1)], [3, 2])
    assert [entry["count"] for entry in strips["glitches"]] == [3]
