"""How a `Dataset` shows itself, as text and in a notebook. Nothing here reads an SFT's values."""

import html
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path

from cwslide.data.catalog import Catalog
from cwslide.data.sfts import window_name
from cwslide.data.times import GPS_EPOCH
from cwslide.pipeline.datasets.injections import Injection
from cwslide.pipeline.datasets.plausibility import stated_level
from cwslide.pipeline.settings.display import show_duration
from cwslide.pipeline.settings.search_config import DataSection

Facts = list[tuple[str, str]]  # each with its label


def facts_of(section: DataSection, catalog: Catalog, injections: Sequence[Injection]) -> Facts:
    """Return what a user would want to know of a data set at a glance."""
    start, end = catalog.span
    t_sft = catalog.t_sft
    first_day = GPS_EPOCH + timedelta(seconds=start)
    names = [Path(name).name for name in section.files or [section.simulation or ""]]
    facts = [
        ("from", names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"),
        ("band", f"{catalog.bins.start / t_sft:.4f} to {catalog.bins.stop / t_sft:.4f} Hz"),
        ("span", f"{show_duration(end - start)} from {first_day}, GPS {start:.0f} to {end:.0f}"),
    ]
    for header in catalog.headers:
        count = len(header.start_ns)
        share = count * t_sft / (end - start)
        stated = stated_level(section.sqrt_sn, header.detector)
        noise = f"sqrt_sn {stated:g}" if stated else "noise estimated"
        window = window_name(header.window)
        facts.append((header.detector, f"{count} SFTs of {t_sft:g} s, {share:.0%} duty, {window} window, {noise}"))
    for injection in injections:
        source = injection.source
        where = f"{source.freq:.9g} Hz at alpha {source.alpha:.4f}, delta {source.delta:.4f}"
        facts.append(("signal", f"{where}; h0 {source.h0:.3g}, SNR {injection.snr:.1f}"))
    return facts


def as_text(facts: Facts) -> str:
    """Return facts as lines of text."""
    return "\n".join(["Dataset", *(f"  {label:<7}{text}" for label, text in facts)])


def as_html(facts: Facts) -> str:
    """Return facts as a table in HTML."""
    row = '<tr><th style="text-align: left">{}</th><td style="text-align: left">{}</td></tr>'
    rows = "".join(row.format(html.escape(label), html.escape(text)) for label, text in facts)
    return f"<table><caption>Dataset</caption>{rows}</table>"
