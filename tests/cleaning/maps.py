"""Whitened SFTs and power maps with exactly known contents, for testing the rules of cleaning."""

from functools import cache

import numpy as np

from cwslide.cleaning.features import Feature
from cwslide.cleaning.power_map import CELL, PowerMap
from cwslide.demod.whitened import prepare
from tests.helpers import ASD, make_data

FIRST_BIN = 180_000


@cache
def _silence(detectors):
    return prepare(make_data(10, 100, 0.05, seed=0, detectors=detectors), ASD)


def empty_map(detectors=("H1", "L1")):
    """Return a map with no excess: 40 cells of 12 SFTs in each detector, by 90 columns."""
    whitened = _silence(detectors)
    edges = whitened.sft_times.span[0] + CELL * np.arange(41)
    return PowerMap(
        whitened, edges, np.zeros((len(detectors), 40, 90), np.float32), np.full((len(detectors), 40), 12.0), FIRST_BIN
    )


def feature(sigmas=20.0, excess=600.0, first=0, stop=40, rise=0, column=45):
    return Feature(sigmas, excess, first, stop, rise, column)
