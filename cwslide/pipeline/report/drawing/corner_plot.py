"""A detection's posterior, as a corner plot."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from cwslide.pipeline.report.drawing import style
from cwslide.pipeline.report.drawing.diagnostics import power_of_ten
from cwslide.pipeline.report.symbols import label, offset_label


def posterior(path: Path, names: list[str], figure: Figure) -> None:
    """Fill a figure with the histogram of each of those columns of a file of samples, and each pair's contours.

    The contours hold 50% and 90% of the posterior.
    """
    import corner  # these are slow to import
    from astropy.table import Table

    from cwslide.pipeline.studies.posteriors import unwrapped

    table = Table.read(path)
    columns = dict(for_axis(name, unwrapped(name, np.array(table[name]))) for name in names)
    corner.corner(
        np.column_stack(list(columns.values())),
        labels=[text.replace(" (", "\n(") if len(names) > 3 else text for text in columns],
        fig=figure,
        levels=(0.5, 0.9),
        color=style.BLUE,
        max_n_ticks=3,
        labelpad=0.1,
        smooth=1,
        plot_datapoints=False,
        plot_density=False,
        fill_contours=True,
        quiet=True,
    )
    margin = 0.11 if len(names) > 3 else 0.17  # of the figure, for the labels
    figure.subplots_adjust(left=margin, bottom=margin)


def for_axis(name: str, values: np.ndarray) -> tuple[str, np.ndarray]:
    """Return a label and values for an axis whose ticks need few digits.

    Values that lie far from zero, for their spread, are shown from their median. Very large or small ones are
    divided by a power of ten.
    """
    median = np.median(values)
    if abs(median) <= 300 * values.std():
        power = power_of_ten(np.abs(values).max())
        return label(name, power=power), values / 10.0**power
    power = power_of_ten(values.std())
    return offset_label(name, power), (values - median) / 10.0**power
