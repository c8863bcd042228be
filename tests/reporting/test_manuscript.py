"""szdl manuscript: its numbers against independent ones, its formats, and its errors."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import docx
import numpy as np
import polars as pl
import pytest
from markdown_it import MarkdownIt
from PIL import Image
from sklearn.metrics import roc_auc_score

import szdl as package
from szdl.data.labels.groups import Groups
from szdl.design.study import Study
from szdl.errors import SzdlError
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from szdl.models.families.forest import BandForest
from szdl.reporting.limitations import state_defects
from szdl.reporting.manuscript import curves
from szdl.reporting.manuscript.flow import count_stages, tabulate_stages
from szdl.reporting.markdown import format_document
from tests.recipes import ROOT

HOSTILE = "=<b>*a*</b> [x](y) $z$ 5%_&"
AGES = [20, 31, 25, 44, 38, 52, None, 47, 29, 60, 33, 41]


@pytest.fixture(scope="module")
def runs(cohort, tmp_path_factory):
    """Two runs on a cohort with covariates, one missing age, and a group whose name looks like markup."""
    subjects = sorted(set(cohort.subjects))
    covariates = pl.DataFrame(
        {"subject": subjects, "age": AGES, "sex": list("ffmfmmffmmfm"), "name": subjects}
    )
    cohort = replace(
        cohort,
        table=cohort.table.join(covariates, "subject", maintain_order="left"),
        groups=Groups.from_names(["Control", HOSTILE]),
    )
    folder = tmp_path_factory.mktemp("runs")
    cohort = replace(cohort, study=Study())
    return [
        cross_validate(BandForest(trees=trees), cohort, folder / str(trees), Protocol(folds=2), name="forest")
        for trees in (5, 1)
    ]


@pytest.fixture(scope="module")
def paper(runs, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(BandForest, "fit")
        patch.delattr(Run, "cohort")
        return package.manuscript(runs, tmp_path_factory.mktemp("empty"))


@pytest.mark.slow
def test_table_1_has_the_means_counts_and_standardised_differences(paper, runs):
    table = {row[0]: row[1:] for row in pl.read_csv(paper / "table1.csv").rows()}
    labels = runs[0].manifest.sort("subject")["label"].to_numpy()
    ages = np.array(AGES, float)
    controls, patients = (ages[(labels == label) & ~np.isnan(ages)] for label in (0, 1))
    difference = (patients.mean() - controls.mean()) / np.sqrt(
        (patients.var(ddof=1) + controls.var(ddof=1)) / 2
    )
    summaries = [f"{values.mean():.1f} ({values.std(ddof=1):.1f})" for values in (controls, patients)]
    assert table["age, mean (SD)"] == (*summaries, 1, round(difference, 2))
    assert table["sex: f, n (%)"][:2] == ("3 (50.0 %)", "3 (50.0 %)")
    assert not any(title.startswith("name") for title in table)


@pytest.mark.slow
def test_the_text_has_the_runs_numbers_and_no_subject_or_path(paper, runs):
    results, [pair] = (paper / "results.md").read_text(), package.compare(runs).pairs.rows(named=True)
    assert f"was {runs[0].headline.figure.replace('(', '(95 % CI ')}" in results
    table = pl.read_csv(paper / "table2.csv", infer_schema=False)
    difference = runs[1].headline.value - runs[0].headline.value
    assert table["Difference"][1].lstrip("'").startswith(f"{difference:z.3f} (")
    assert table["p"][1] == f"{pair['p']:.3f}"
    for name in ["methods.md", "results.md"]:
        assert "simulated" in (paper / name).read_text().split("\n\n")[1].partition(". ")[0]
    for path in [*paper.glob("*.md"), *paper.rglob("*.csv"), paper / "tables.tex"]:
        assert "sim0" not in path.read_text() and str(runs[0].folder) not in path.read_text()


@pytest.mark.slow
def test_users_text_stays_text_in_every_format(paper):
    page = MarkdownIt().enable("table").render((paper / "results.md").read_text())
    assert "=&lt;b&gt;*a*&lt;/b&gt; [x](y) $z$ 5%_&amp;" in page and "<b>" not in page
    assert r"\$z\$ 5\%\_\&" in (paper / "tables.tex").read_text()
    assert pl.read_csv(paper / "table1.csv").columns[2].startswith("'=")
    document = docx.Document(str(paper / "manuscript.docx"))
    assert document.tables[0].cell(0, 2).text == f"{HOSTILE} (n = 6)"
    assert document.paragraphs[0].text.startswith("Caution")
    assert (len(document.tables), len(document.inline_shapes)) == (3, 4)


@pytest.mark.parametrize("text", ["# a", "> a", "- a", "+ a", "1. a", "2) a", "`a` <i>"])
def test_a_paragraph_never_starts_a_block(text):
    [token] = MarkdownIt().parse(format_document("", text, {}))[1].children
    assert (token.type, token.content) == ("text", text)


@pytest.mark.slow
def test_each_figure_has_a_columns_width_and_its_data(paper):
    for name in ["flow", "roc", "calibration", "spectra"]:
        with Image.open(paper / f"figures/{name}.png") as image:
            assert (image.width, round(image.info["dpi"][0])) == (1050, 300)
        assert b"/Type3" not in (paper / f"figures/{name}.pdf").read_bytes()
        assert len(pl.read_csv(paper / f"figures/{name}.csv"))


def test_the_area_under_the_drawn_curve_is_scikit_learns_also_with_ties(runs):
    for run in runs:
        curve, subjects = curves.tabulate_roc(run), run.predictions.group_by("subject").mean()
        area = np.trapezoid(curve["sensitivity"], curve["false_positive_rate"])
        assert area == pytest.approx(
            roc_auc_score(subjects["label"], subjects["probability"].round(9)), abs=1e-5
        )
        assert (curve["low"] <= curve["sensitivity"]).all() and (curve["sensitivity"] <= curve["high"]).all()
        bins = curves.tabulate_calibration(run)
        assert (bins["observed"] * bins["subjects"]).sum() == pytest.approx(6)


@pytest.mark.slow
@pytest.mark.parametrize("stored", ["format1/classical", "format3/multiclass", "format3/regression"])
def test_older_runs_of_every_kind_of_target_get_a_manuscript(szdl, stored, monkeypatch):
    monkeypatch.setattr("szdl.reporting.manuscript.writing._PNG_DPI", 20)
    szdl(f"manuscript {ROOT / 'tests/fixtures' / stored} --output paper")
    run = Run(ROOT / "tests/fixtures" / stored)
    assert f"{run.headline.value:.3f} (95 % CI" in Path("paper/results.md").read_text()
    assert "The analysis used szdl 0.1.0." in Path("paper/methods.md").read_text()
    assert Path("paper/figures/roc.pdf").exists() == run.design.target.has_groups


def test_a_partial_run_that_leaks_says_so_and_its_flow_adds_up(cohort):
    leaking = cross_validate(BandForest(trees=1), cohort, "leaks", Protocol("segment", folds=2), fold=0)
    caution = state_defects({"forest": leaking})
    assert all(word in caution for word in ["leaks", "simulated", "1 of 2 folds"]) and caution.count(".") == 1
    partial = cross_validate(BandForest(trees=1), cohort, "partial", Protocol(folds=3), fold=0)
    subjects = tabulate_stages(count_stages(partial)).filter(unit="subject")
    assert subjects.select("status", "n").rows()[-3:] == [("included", 12), ("excluded", 8), ("included", 4)]


def test_bad_input_is_refused_and_nothing_is_overwritten(szdl, runs):
    Path("taken").mkdir()
    Path("taken/methods.md").write_text("mine")
    unfinished = Path(shutil.copytree(runs[0].folder, "unfinished"))
    (unfinished / "metrics.json").unlink()
    for arguments, words in [
        (f"{runs[0].folder} --output taken", "already holds methods.md"),
        (f"{runs[0].folder} --output taken/methods.md/below", "is a file"),
        (f"{runs[0].folder} {runs[0].folder} --output new", "twice"),
        ("absent --output new", "not a run"),
        ("unfinished --output new", "has not finished"),
    ]:
        assert words in " ".join(szdl(f"manuscript {arguments}", fails=True).text.split())
    assert Path("taken/methods.md").read_text() == "mine" and not Path("new").exists()
    with pytest.raises(SzdlError, match="needs a folder"):
        package.manuscript(runs)
    assert json.loads((runs[0].folder / "run.json").read_text()) == runs[0].record
