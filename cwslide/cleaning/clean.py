"""Cleaning a band before it is searched.

Glitches, bumps of noise, lines and loud sources would each flood the stages with candidates. All show as excess power,
which costs next to nothing to look for. What is done depends on the data alone, and takes a bounded number of passes.
"""

from dataclasses import dataclass, replace

from cwslide.cleaning.bumps import find_uneven_noise
from cwslide.cleaning.course import Course
from cwslide.cleaning.features import track_bins
from cwslide.cleaning.glitches import find_glitches
from cwslide.cleaning.tones import remove_tones
from cwslide.compiling import cpu_time
from cwslide.demod.track import TERMS
from cwslide.followup.classifier import Outlier
from cwslide.followup.residual import Cleaning, Residual
from cwslide.stackslide.bank.space import Space


@dataclass(frozen=True)
class Cleaned:
    """A band that is ready to be searched, and what was found on the way."""

    residual: Residual
    outliers: tuple[Outlier, ...]  # the sources, in the order in which they were subtracted
    seconds: float  # of CPU, for the record


def clean(
    data: Residual, space: Space, wings: tuple[float, float], lines: bool, sources: bool, course: Course | None = None
) -> Cleaned:
    """Return a band without the instrument's artefacts if `lines` is true, and without loud sources if `sources` is.

    `wings` are the lowest and highest frequency, in Hz, at which a detector can see a source of the band. A band
    that is a slanted strip also has a `course`.
    """
    if not (lines or sources):
        return Cleaned(data, (), 0.0)
    began = cpu_time()
    t_sft = data.whitened.sft_times.t_sft
    searched = range(int(wings[0] * t_sft), int(wings[1] * t_sft) + 1)
    width = course.resting_width if course else track_bins(space, wings[1], t_sft)

    # 1. Drop the SFTs whose noise is far from Gaussian.
    rest = data
    if lines:
        rest = rest.followed_by(Cleaning(glitches=find_glitches(rest)))

    # 2. Subtract loud sources and notch lines, loudest first, in a stated number of passes. Each pass first divides
    # out the bumps of noise, so that only what is narrow and stands above them is taken for a line or a source.
    rest, outliers, source_excess = remove_tones(rest, space, searched, width, notch_lines=lines, course=course)

    # 3. Whatever excess is left is noise. Measure it in patches, now that no loud tone biases it, and divide it out.
    if lines:
        demodulated = range(searched.start - TERMS // 2, searched.stop + TERMS // 2)
        rest = rest.followed_by(Cleaning(patches=find_uneven_noise(rest, demodulated, source_excess=source_excess)))

    if outliers and not sources:  # they had to be found all the same, to tell them from lines
        rest = data.cleaned_as(replace(rest.cleaning, sources=()))
        outliers = []
    return Cleaned(rest, tuple(outliers), cpu_time() - began)
