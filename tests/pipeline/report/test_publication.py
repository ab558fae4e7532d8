import json
import re
import shutil
import subprocess
from functools import partial

import matplotlib
import pytest

from cwslide import InputError, reporting
from cwslide.pipeline.cli.figures import figures as figures_command
from cwslide.pipeline.report.drawing import limits
from cwslide.pipeline.report.publication import command, contents, pdf
from cwslide.pipeline.search.results import derived, published, write_result
from cwslide.reporting import _write_figures
from tests.pipeline.report import made_up
from tests.pipeline.report.made_up import AWKWARD, RUN, STORED, band


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(RUN, tmp_path / "my run", ignore=shutil.ignore_patterns("units"))


@pytest.fixture
def drawn(monkeypatch):
    """The names of the PDFs that are written, which are left empty."""
    names = []

    def write(path, column):
        names.append(column.name)
        path.parent.mkdir(exist_ok=True)
        path.touch()

    monkeypatch.setattr(command, "write_pdf", write)
    return names


def with_limits(run, **more):
    row = band(100, 101, 3e-25, **more)
    found = made_up.limits(row, distance=2.0, pulsar={"name": AWKWARD})
    (run / "limits.json").write_text(json.dumps({"format_version": 1} | found))


def test_a_pdf_is_one_column_wide_with_embedded_fonts_whatever_the_settings(tmp_path):
    found = made_up.limits(pulsar={"name": AWKWARD})
    column = pdf.panels("limits", "", partial(limits.strain, {"isotropic": found}, []))
    pdf.write_pdf(tmp_path / "a.pdf", column)
    with matplotlib.rc_context({"savefig.bbox": "tight", "font.size": 30, "text.usetex": True}):
        pdf.write_pdf(tmp_path / "b.pdf", column)
        assert matplotlib.rcParams["font.size"] == 30
    written = (tmp_path / "a.pdf").read_bytes()
    assert written == (tmp_path / "b.pdf").read_bytes()
    assert re.search(rb"/MediaBox \[ 0 0 243 180 \]", written)  # in points: 8.57 cm wide
    assert b"/FontFile2" in written and b"/Type3" not in written


def test_a_search_gets_the_figures_that_it_has_values_for(run, drawn):
    with_limits(run, r_mode_amplitude=0.01)
    paths = command.figures(run)
    assert set(drawn) >= {"limits", "ellipticity", "r_mode_amplitude", "efficiency", "outliers_sky", "posterior2"}
    assert set(drawn) >= {"outliers_frequency", "detection1", "detection2_vetoes", "detection2_profiles", "forecast"}
    assert sorted(paths) == sorted(published(run)) == sorted((run / "publication").iterdir())
    preview = (run / "publication" / "preview.tex").read_text()
    assert re.findall(r"\{(\w+)\.pdf\}", preview) == drawn and "\\input{setup}\n\\input{outliers}" in preview
    plain = made_up.result(cleaned_lines=[], spectra=None, bands=made_up.result().summary["bands"][:1])
    assert [one.name for one in contents.of_search(plain)][2:] == ["stages", "candidates"]


def test_a_later_job_redraws_what_it_may_have_changed_and_removes_only_our_outdated_files(run, drawn):
    with_limits(run, r_mode_amplitude=0.01)
    command.figures(run)
    own = run / "publication" / "my-limits.pdf"
    own.touch()
    (run / "publication" / "stages.pdf").unlink()
    with_limits(run)
    drawn.clear()
    _write_figures(run)
    assert drawn == ["limits", "ellipticity", "efficiency", "posterior1", "posterior2", "stages"]
    assert own.exists() and not (run / "publication" / "r_mode_amplitude.pdf").exists()
    assert "publication/limits.pdf" in derived(run) and "publication/my-limits.pdf" not in derived(run)


def test_studies_get_their_own_figures(tmp_path, drawn):
    shutil.copy(STORED / "2" / "campaign" / "campaign.json", tmp_path)
    (tmp_path / "validation.json").write_text(json.dumps({"format_version": 1, "final": {"threshold": 60}}))
    assert sorted(command.figures(tmp_path)) == sorted(published(tmp_path))
    assert {"campaign_efficiency", "validation_false_alarms", "validation_outliers"} < set(drawn)


def test_a_folder_with_no_result_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no finished search"):
        command.figures(tmp_path / "absent")
    assert not list(tmp_path.iterdir())


def test_a_search_writes_its_texts_and_only_the_long_jobs_draw_pdfs(run, monkeypatch):
    asked = []
    monkeypatch.setattr(reporting, "_write_figures", asked.append)
    monkeypatch.setattr(reporting, "_write_page", lambda *_: None)
    monkeypatch.setattr("cwslide.pipeline.report.search.search_page", lambda *_: None)
    monkeypatch.setattr("cwslide.pipeline.report.search.write_page", lambda *_: None)
    monkeypatch.setattr("cwslide.pipeline.report.campaign.campaign_page", lambda *_: None)
    reporting.with_report("search", lambda out: made_up.result())(run)
    assert sorted(path.name for path in published(run)) == ["outliers.ecsv", "outliers.tex", "setup.tex", "setup.txt"]
    assert "format version 1" in (run / "publication" / "setup.txt").read_text() and not asked
    reporting.with_report("limits", lambda run: {})(run)
    reporting.with_report("campaign", lambda out: {})(run)
    assert asked == [run, run]


@pytest.mark.long
@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs TeX Live and poppler")
def test_everything_compiles_and_a_users_text_is_printed_as_typed(run):
    vetoed = [made_up.outlier(veto="line in H1: loud")] * 60
    name = AWKWARD + ' "é" λ 星 |*'
    write_result(run, made_up.result({"pulsar": {"name": name}}, vetoed=vetoed))
    with_limits(run, r_mode_amplitude=0.01, h0_spin_down=1e-24)
    with pytest.warns(UserWarning, match="Glyph"):  # no font that comes with matplotlib has Chinese
        command.figures(run)
    folder = run / "publication"
    subprocess.run(["pdflatex", "-halt-on-error", "-interaction=batchmode", "preview.tex"], cwd=folder, check=True)
    assert "Overfull \\hbox" not in (folder / "preview.log").read_text(errors="replace")

    def text_of(file):
        return subprocess.run(["pdftotext", file, "-"], cwd=folder, check=True, capture_output=True, text=True).stdout

    assert r"$\frac{" in text_of("limits.pdf")
    printed = text_of("preview.pdf")
    assert printed.count("vetoed: line in H1") == 60 and "<b>x</b>" in printed and "[U+661F]" in printed


def test_the_command_says_where_the_figures_are(run, drawn, capsys):
    figures_command(run)
    assert capsys.readouterr().out.startswith(f"{len(drawn)} figures are in {run / 'publication'}.")
    figures_command(run, as_json=True)
    assert sorted(json.loads(capsys.readouterr().out)["files"]) == sorted(map(str, published(run)))
