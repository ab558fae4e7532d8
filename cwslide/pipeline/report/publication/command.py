"""`figures`: write everything that a paper needs of a run."""

from pathlib import Path

from cwslide.data.output import writing
from cwslide.errors import InputError
from cwslide.pipeline.execution.study_files import read_study
from cwslide.pipeline.report import lookup
from cwslide.pipeline.report.publication import contents
from cwslide.pipeline.report.publication.pdf import Column, write_pdf
from cwslide.pipeline.report.publication.texts import write_preview, write_texts
from cwslide.pipeline.search.results import PUBLICATION, published
from cwslide.pipeline.studies.limits.files import read_limits


def figures(run: str | Path) -> list[Path]:
    """Write the figures and tables for a paper to RUN/publication, and return the paths of the files.

    `run` is the folder of a finished search, campaign or validation, of any release. The data are not needed. Each
    figure is a PDF of one column's width. A search also gets its table of outliers, as ECSV and LaTeX, and a statement
    of its set-up. preview.tex is a LaTeX document that shows them all.
    """
    return publish(Path(run), redraw_all=True)


def publish(run: Path, redraw_all: bool) -> list[Path]:
    """Bring RUN/publication up to date, and return the paths of its files.

    The figures of the search itself do not change with later commands. Those that exist are kept, unless `redraw_all`.
    """
    folder = run / PUBLICATION
    texts: list[Path] = []
    changing: list[Column] = []
    lasting: list[Column] = []
    if (run / "result.h5").is_file():
        result = lookup.search_of(run)
        kinds = read_limits(run)
        texts = write_texts(folder, result.summary, kinds)
        changing += [*contents.of_limits(kinds, result.detections), *contents.of_posteriors(run)]
        lasting += [*contents.of_search(result), *contents.of_detections(result.summary)]
    for name, figures_of in (("campaign", contents.of_campaign), ("validation", contents.of_validation)):
        found = read_study(run, name)
        if found:
            changing += figures_of(found)
    columns = {folder / f"{column.name}.pdf": column for column in changing + lasting}
    if not columns:
        raise InputError(
            f"{run} holds no finished search, campaign or validation. Give the folder that was its --out; if the "
            "search was run as jobs, merge them first."
        )

    for path, column in columns.items():
        if redraw_all or column in changing or not path.exists():
            write_pdf(path, column)
    inputs = [path.stem for path in reversed(texts) if path.suffix == ".tex"]
    preview = write_preview(folder, inputs, {column.name: column.caption for column in columns.values()})
    written = [*columns, *texts, preview]
    for outdated in set(published(run)) - set(written):
        with writing(outdated):
            outdated.unlink()
    return written
