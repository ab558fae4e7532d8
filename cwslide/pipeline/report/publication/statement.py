"""The statement of a search's set-up, with the numbers that a paper's section on methods needs.

Each function writes one paragraph in the markup `m`. Whatever a user typed goes through `m.text`. A sentence is left
out if the release that ran the search did not record its numbers.
"""

from pathlib import Path

import numpy as np
from scipy.constants import Julian_year, day, hour

from cwslide.pipeline.report import tables
from cwslide.pipeline.report.publication.markup import Plain
from cwslide.pipeline.report.run import cleaning_entries, is_whole_sky, pulsar_name, statistic_of
from cwslide.pipeline.report.symbols import SYMBOLS
from cwslide.pipeline.report.tables import Table
from cwslide.pipeline.settings.display import Record, show_duration
from cwslide.signals.source import SPINS


def paragraphs(summary: Record, m: Plain) -> list[str]:
    """Return the paragraphs on a search, from its completed summary."""
    parts = (data, space, hierarchy, cleaning, outcome)
    return [" ".join(part(summary, m)) for part in parts]


def data(summary: Record, m: Plain) -> list[str]:
    """Return the sentences on the SFTs, their noise and the ephemeris."""
    given = summary["config"]["data"]
    sentences = []
    if "span" in summary:
        start, end = summary["span"]
        sentences.append(f"The data span {m.quantity((end - start) / day, 'd', 4)}, from GPS {start:.0f} to {end:.0f}.")
        if "data" in summary:
            t_sft = summary["data"]["t_sft"]
            counts = summary["data"]["sfts"].items()
            each = [f"{n} from {name} ({m.percent(n * t_sft / (end - start))} of the span)" for name, n in counts]
            sentences.append(f"They are SFTs of {m.quantity(t_sft, 's', 6)}: {listed(each)}.")
    if "simulation" in given:
        sentences.append(f"They were simulated from {_file_names(given['simulation'], m)}.")

    noise = [band["sqrt_sn"] for band in summary["bands"]]
    how = "given" if "sqrt_sn" in given else "estimated by a running median in each SFT"
    if noise:
        sentences.append(f"The noise ASD, {how}, is {m.spread(noise)}{m.unit(SYMBOLS['sqrt_sn'].unit)}.")
    ephemeris = given.get("ephemeris", "builtin")
    orbit = "ERFA's model" if ephemeris == "builtin" else f"the JPL ephemeris {_file_names(ephemeris, m)}"
    return [*sentences, f"The Earth's orbit is that of {orbit}."]


def space(summary: Record, m: Plain) -> list[str]:
    """Return the sentences on what was searched."""
    given = summary["config"]["space"]
    sentences = []
    if "listed" in summary:
        count = sum(summary["listed"]["fates"].values())
        sentences.append(f"A list of {counted(count, 'candidate')} was followed up, each in a region of its own.")
        sentences.append(m.text(summary["listed"]["assumes"]))
    if pulsar_name(given):
        sentences.append(f"The target is the known pulsar {m.text(pulsar_name(given))}.")
        sentences += map(m.text, given["pulsar"].get("unmodelled", ()))

    ranges = {name: given[name] for name in SPINS if name in given}
    if "spins" in summary:
        ranges = {name: ends for name, ends in zip(SPINS, summary["spins"], strict=True) if any(ends)}
    spins = listed([_range(name, ends, m) for name, ends in ranges.items()])
    sentences.append(f"The search covers {spins}, at the barycentric reference time GPS {summary['ref_time']:.12g}.")
    if "tau_min" in given:
        age = m.quantity(given["tau_min"] / Julian_year, "yr", 4)
        sentences.append(f"The spin-downs are those of stars with a spin-down age of at least {age}.")
    if "braking_index" in given:
        sentences.append(f"Of those ranges, it covers braking indices of {m.spread(given['braking_index'])}.")

    if is_whole_sky(given):
        sentences.append("It covers the whole sky.")
    else:
        sky = listed([_range(name, given[name], m) for name in ("alpha", "delta") if name in given])
        sentences.append(f"On the sky (ICRS), it covers {sky}.")
    if "asini" in given:
        orbit = [_range(name, given[name], m) for name in ("asini", "period", "tasc")]
        shape = {name: value for name, value in given.get("pulsar", {}).items() if name in ("ecc", "argp")}
        if not shape.get("ecc"):
            return [*sentences, f"The templates' orbits are circular, with {listed(orbit)}."]
        orbit += [_range(name, (value, value), m) for name, value in shape.items()]
        sentences.append(f"The orbit has {listed(orbit)}.")
    return sentences


def hierarchy(summary: Record, m: Plain) -> list[str]:
    """Return the sentences on the stages and their sensitivity. `stage_table` has each stage's own numbers."""
    search = summary["config"]["search"]
    tiers = summary["tiers"]
    two_f = m.symbol("two_f")
    lattice = "the best covering lattice" if search["lattice"] == "ans" else "a cubic lattice"
    sharing = "may share data" if search["mode"] == "recycle" else "each have their own data"
    sentences = [
        f"Each stage sums {two_f} over its segments, for templates on {lattice} of the phase metric, and passes its "
        f"candidates on. The stages {sharing}, and the table gives their settings."
    ]
    if all(stage["templates"] == stage["segments"] == 1 for stage in summary["stages"]):
        sentences = ["The search has one template, and is coherent."]
    if len(tiers) > 1:
        sentences.append(f"The range of frequency is cut into {len(summary['bands'])} bands, in {len(tiers)} tiers.")
    if any(stage.get("weighted") for stage in _all_stages(summary)):
        sentences.append("Where segments differ in sensitivity, they are weighted by it.")
    if _is_any_rescored(summary):
        sentences.append(
            f"In a stage with a second threshold, the sum of {two_f} is only a screen. Its crossings are rescored in "
            "their best polarisation, with neighbouring segments added coherently in pairs, and are kept above that "
            "significance."
        )

    if search.get("toplist"):
        sentences.append(f"Each stage keeps its {search['toplist']} loudest templates.")
    elif summary["detection_probability"] is not None:
        sentences.append(
            f"The thresholds pass {m.percent(summary['detection_probability'])} of sources at {_target(summary, m)}."
        )
    depths = [tier["expected_depth"] for tier in tiers if tier["expected_depth"]]
    if depths:
        depth = m.spread(depths) + m.unit(SYMBOLS["depth"].unit)
        sentences.append(f"The plan forecasts a depth of {depth}, for {m.percent(0.9)} of isotropic sources.")
    return sentences + _follow_up(summary, m)


def _follow_up(summary: Record, m: Plain) -> list[str]:
    if not summary["followup"]:
        return ["The last stage's candidates were not followed up."]
    last = summary["followup"][-1]
    how = "coherently over all the data"
    if last["segments"] > 1:
        how = f"in {last['segments']} segments of {show_duration(last['segment_length'])}"
    thresholds = [band["threshold"] for band in summary["bands"] or [last] if band["threshold"]]
    sentences = [f"The follow-up maximises {m.symbol('two_f')} {how}."]
    if thresholds:
        level = m.spread(thresholds, 4) + (", as its tier sets" if len(summary["tiers"]) > 1 else "")
        sentences.append(f"An outlier is a peak whose {m.symbol(statistic_of(summary))} is over {level}.")
    if summary["false_alarm_probability"] is not None:
        chance = m.number(summary["false_alarm_probability"])
        sentences.append(f"In Gaussian noise, the whole search has a false-alarm probability of at most {chance}.")
    return sentences


def cleaning(summary: Record, m: Plain) -> list[str]:
    """Return the sentences on what was taken out of the data, and on the vetoes."""
    config = summary["config"]
    sentences = []
    if config["data"].get("lines"):
        sentences.append(f"The known lines in {_file_names(config['data']['lines'], m)} were blanked.")
    done = {
        "replaced {} with noise": (summary["cleaned_lines"], "line"),
        "down-weighted {} of excess power": (cleaning_entries(summary, "bumps"), "patch"),
        "fitted and subtracted {}": (cleaning_entries(summary, "sources"), "loud source"),
    }
    actions = [words.format(counted(len(entries), noun)) for words, (entries, noun) in done.items() if entries]
    glitchy = [entry["share"] for entry in cleaning_entries(summary, "glitches")]
    if glitchy:
        actions.append(f"dropped up to {m.percent(max(glitchy))} of a detector's SFTs in a band as glitches")
    if actions:
        sentences.append(f"Before or after the stages, cleaning {listed(actions)}.")
    else:
        sentences.append("Nothing was removed from the data.")
    if not config["search"]["vetoes"]:
        sentences.append("No vetoes were applied.")
    elif summary["followup"]:
        sentences.append(
            "An outlier is vetoed if it is louder in one detector than in all, if it does not persist through the "
            "data, or if a tone with no Doppler shift fits it as well."
        )
    if summary["disturbed"]:
        places = counted(len(summary["disturbed"]), "place")
        sentences.append(f"In {places} there were too many candidates to follow, and a higher threshold held.")
    return sentences


def outcome(summary: Record, m: Plain) -> list[str]:
    """Return the sentences on what was found, and what that cost."""
    sentences = []
    if summary["followup"]:
        found = [counted(len(summary["detections"]), "detection")]
        found.append(f"{counted(len(summary['outside']), 'source')} outside the space")
        found.append(counted(len(summary["vetoed"]), "vetoed outlier"))
        sentences.append(f"The search gave {listed(found)}.")
    top = summary["loudest_peak"]
    if top:
        sentences.append(
            f"The most significant other peak is at {m.quantity(top['freq'], 'Hz', 9)}, with a "
            f"{m.symbol(statistic_of(summary))} of {top['two_f']:.1f} and a p-value of {m.number(top['p_value'], 2)}."
        )
    release = m.text(summary["versions"]["cwslide"])
    return [*sentences, f"It took {show_duration(summary['cpu_seconds'])} of CPU time, with cwslide {release}."]


def stage_table(summary: Record, m: Plain) -> Table:
    """Return the settings and the counts of each stage, in each tier."""
    rows = []
    for tier in summary["tiers"] or [summary | {"freq": summary["config"]["space"]["freq"]}]:
        low, high = tier["freq"]
        covered = m.between(low, high, "").partition(" ")[2]  # without its "from" or "at"
        for index, (name, stage) in enumerate(tables.steps(tier)):
            rows.append({"Frequency (Hz)": "" if index else covered, "Stage": name} | _stage_cells(name, stage, m))
    title = (
        "The stages of the search. Each starts that long after the data do. Fine and Coarse are the largest mismatches "
        f"of the templates and of each segment's own grid. The threshold is on the sum of {m.symbol('two_f')}."
    )
    headings = list(rows[0])
    if _is_any_rescored(summary):
        title += " Rescored is the second threshold, in standard deviations."
    else:
        headings.remove("Rescored")
    return Table(title, headings, [[row[heading] for heading in headings] for row in rows])


def _stage_cells(name: str, stage: Record, m: Plain) -> dict[str, str]:
    """Return a stage's cells under their headings. A coherent follow-up has no coarse grid."""
    is_coherent = name == "follow-up" and stage["segments"] == 1
    values = {
        "Segments": (stage["segments"], 3),
        "Length (h)": (stage["segment_length"] / hour, 6),
        "Start (h)": (stage.get("start", 0) / hour, 6),
        "Fine": (stage["mismatch"], 3),
        "Coarse": (None if is_coherent else stage["coarse_mismatch"], 3),
        "Templates": (stage["templates"], 3),
        "Threshold": (stage["threshold"], 5),
        "Rescored": (stage.get("rescore_threshold"), 3),
        "Candidates": (stage["candidates"], 3),
    }
    return {heading: "" if value is None else m.number(value, figures) for heading, (value, figures) in values.items()}


def _all_stages(summary: Record) -> list[Record]:
    return [stage for tier in summary["tiers"] or [summary] for _, stage in tables.steps(tier)]


def _is_any_rescored(summary: Record) -> bool:
    return any(stage.get("rescore_threshold") is not None for stage in _all_stages(summary))


def listed(items: list[str]) -> str:
    """Return "a", "a and b", or "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def counted(count: int, noun: str) -> str:
    """Return "no lines", "1 line" or "2 lines"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count or 'no'} {noun}{'es' if noun.endswith('ch') else 's'}"


def _range(name: str, ends: list[float] | tuple[float, float], m: Plain) -> str:
    low, high = ends
    unit = SYMBOLS[name].unit
    value = m.between(low, high, unit) if low < high else f"= {m.quantity(low, unit, 12)}"
    return f"{m.symbol(name)} {value}"


def _target(summary: Record, m: Plain) -> str:
    """Return the depth or the SNR that the tiers were planned for."""
    tiers = summary["tiers"] or [summary["config"]["search"]]
    name, words = ("depth", "a depth") if tiers[0].get("depth") else ("snr", "a signal-to-noise ratio")
    values = [tier[name] for tier in tiers if tier.get(name)]
    if not values:
        return "its target"
    return f"{words} of {m.spread(values)}{m.unit(SYMBOLS[name].unit)}"


def _file_names(paths: str | list[str] | Record, m: Plain) -> str:
    """Return the names, without their folders, of one file, a list of them, or those of each detector."""
    groups = paths.values() if isinstance(paths, dict) else [paths]
    names = dict.fromkeys(Path(path).name for group in groups for path in np.atleast_1d(group))
    return listed([m.text(name) for name in names])
