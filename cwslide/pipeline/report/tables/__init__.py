"""Results as tables of text, for the terminal, the reports and notebooks alike."""

from cwslide.pipeline.report.tables.cells import Table, show, show_chance
from cwslide.pipeline.report.tables.hierarchy import disturbed, plan, plan_outlook, show_segments, stages, steps
from cwslide.pipeline.report.tables.inputs import data_set, fates, list_assumptions, list_columns
from cwslide.pipeline.report.tables.parameters import detection, outliers, recovery, signals, sources, verdict, vetoed

__all__ = [
    "Table",
    "data_set",
    "detection",
    "disturbed",
    "fates",
    "list_assumptions",
    "list_columns",
    "outliers",
    "plan",
    "plan_outlook",
    "recovery",
    "show",
    "show_chance",
    "show_segments",
    "signals",
    "sources",
    "stages",
    "steps",
    "verdict",
    "vetoed",
]
