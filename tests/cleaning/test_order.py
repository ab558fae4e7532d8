"""The steps of cleaning a band, with a stand-in for each."""

from dataclasses import dataclass
from types import SimpleNamespace

from cwslide.cleaning import clean as cleaning
from cwslide.followup.residual import Cleaning
from tests.helpers import space


@dataclass
class Data:
    steps: tuple = ()
    whitened = SimpleNamespace(sft_times=SimpleNamespace(t_sft=1800))

    def cleaned_as(self, step):
        return Data((*self.steps, step))

    followed_by = cleaned_as


def test_glitches_go_first_then_tones_in_the_searched_bins_then_patches_in_all_that_are_read(monkeypatch):
    monkeypatch.setattr(cleaning, "find_glitches", lambda data: "glitches")
    monkeypatch.setattr(
        cleaning, "remove_tones", lambda data, _, bins, *__, **___: (data.cleaned_as(bins), ["source"], 600)
    )
    monkeypatch.setattr(cleaning, "find_uneven_noise", lambda data, bins, source_excess: (bins, source_excess))
    monkeypatch.setattr(cleaning, "cpu_time", iter([5.0, 7.0]).__next__)
    done = cleaning.clean(Data(), space((100, 101)), (100, 100.5), lines=True, sources=True)
    steps = (Cleaning(glitches="glitches"), range(180_000, 180_901), Cleaning(patches=(range(179_968, 180_933), 600)))
    assert done == cleaning.Cleaned(Data(steps), ("source",), 2.0)
