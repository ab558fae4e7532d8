"""The data that planning reads."""

from cwslide.pipeline.planning.cost import noise_sample
from cwslide.pipeline.planning.cost.noise_sample import NoiseSample
from cwslide.pipeline.problem.reader import Reader


def test_a_small_band_is_read_once_for_the_plan_and_the_search(problem_of):
    reader = Reader(problem_of(snr=20))
    sample = NoiseSample(reader)
    assert sample.raw is reader.raw(0) and sample.cleaned is reader.cleaned(0).residual.whitened


def test_of_a_large_band_only_the_middle_is_read(problem_of, monkeypatch):
    monkeypatch.setattr(noise_sample, "_MOST_BYTES", 1e3)
    reader = Reader(problem_of(snr=20))
    sample = NoiseSample(reader)
    freq = sample.raw.data[0].header.freq
    assert len(freq) == 180 and abs(freq.mean() - 100.01) < 0.002
    assert sample.cleaned is sample.raw.whitened and not reader.raw.cache_info().misses
