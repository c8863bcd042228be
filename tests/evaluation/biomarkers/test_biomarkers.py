"""szdl biomarkers and run.biomarkers(), from the run to the report."""

import html
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from szdl import open_run
from szdl.data.cohorts.demo import Demo
from szdl.data.labels.groups import Groups
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.design.study import Study
from szdl.errors import SzdlError
from szdl.evaluation.biomarkers.analysis import analyse_cohort
from szdl.evaluation.biomarkers.results import LEAKAGE_CAUTION, read_biomarkers
from szdl.reporting import biomarker_figures
from tests.recipes import FAMILIES

NUMBER = pl.col("subject").str.slice(3).cast(int)


@pytest.fixture(scope="module")
def planted():
    """The odd subjects have a 6 Hz rhythm at Fz and Cz."""
    return prepare(Demo(subjects=24, seconds=8, effect=3), Preprocessing(segment_seconds=4))


def with_columns(cohort, study=None, **columns):
    return replace(cohort, table=cohort.table.with_columns(**columns), study=study or Study())


def read_section(folder):
    page = Path(folder, "report.html").read_text("utf-8")
    return html.unescape(re.search(r'<section id="biomarkers">.*?</section>', page, re.DOTALL)[0])


@pytest.mark.slow
def test_the_command_and_python_name_the_planted_effect_in_the_files_and_the_report(szdl, trained):
    shutil.copytree(trained(FAMILIES["l1"]), "run")
    assert "Use 19 or more" in szdl("biomarkers run --permutations 5", fails=True).err
    assert "l1, slbp" in szdl("biomarkers run --papers fft", fails=True).err
    out = szdl("biomarkers run").out
    table = pl.read_csv("run/biomarkers.csv")
    assert table.columns[:7] == ["feature", "channel", "band", "effect", "low", "high", "p_corrected"]
    best = table.row(0, named=True)
    assert best["p_corrected"] <= 0.05 and re.search("Fz|Cz|all", best["channel"])

    values = pl.read_csv("run/biomarker_values.csv")
    patients, controls = (values["absolute_power:Fz:theta"].to_numpy()[start::2] for start in (1, 0))
    cohens_d = (patients.mean() - controls.mean()) / np.sqrt(
        (patients.var(ddof=1) + controls.var(ddof=1)) / 2
    )
    effect = table.filter(feature="absolute_power", channel="Fz", band="theta")["effect"].item()
    assert effect == pytest.approx(cohens_d * (1 - 3 / 39), abs=1e-3) and effect > 0

    section = read_section("run")
    for sentence in [*read_biomarkers(Path("run")).sentences, LEAKAGE_CAUTION]:
        assert sentence in section and sentence in out
    assert section.count("<img") == 2

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("szdl.reporting.report.write_report", lambda run: None)
        with_paper = open_run("run").biomarkers(99, papers=["l1"])
    assert len(with_paper.table.filter(feature="l1")) == 7 * 8
    assert with_paper.table.equals(read_biomarkers(Path("run")).table)


def test_without_an_effect_it_says_that_there_are_none(planted, tmp_path):
    biomarkers = analyse_cohort(with_columns(planted, label=NUMBER // 2 % 2), tmp_path, 99)
    [sentence] = biomarkers.sentences
    assert "none differed" in sentence
    assert biomarker_figures.draw_maps(biomarkers) is biomarker_figures.draw_distributions(biomarkers) is None


def test_each_pair_of_three_groups_is_compared_and_names_stay_text(planted, tmp_path):
    names = ["01", "=ill", "02"]
    cohort = with_columns(planted, label=pl.when(NUMBER % 2 == 1).then(1).otherwise(NUMBER % 4))
    analyse_cohort(replace(cohort, groups=Groups.from_names(names)), tmp_path, 199)
    biomarkers = read_biomarkers(tmp_path)
    theta = biomarkers.table.filter(feature="absolute_power", channel="Fz", band="theta")
    effects = dict(theta.select("contrast", "effect").rows())
    assert effects["=ill - 01"] > 2 > abs(effects["02 - 01"]) and effects["02 - =ill"] < -2
    assert set(biomarkers.significant["contrast"]) == {"=ill - 01", "02 - =ill"}
    assert set(biomarker_figures.tabulate_distributions(biomarkers)["label"]) == set(names)


def test_a_numeric_target_gets_partial_correlations_without_the_incomplete_subjects(planted, tmp_path):
    age = pl.when(NUMBER > 0).then(20 + NUMBER)
    cohort = with_columns(
        planted, Study(target="panss", adjust=["age"]), label=NUMBER % 2 * 30.0 + NUMBER % 5, age=age
    )
    biomarkers = analyse_cohort(cohort, tmp_path, 99)
    theta = biomarkers.table.filter(feature="absolute_power", channel="Fz", band="theta").row(0, named=True)
    assert 0.7 < theta["low"] < theta["effect"] < theta["high"] < 1
    assert (theta["n_subjects"], theta["contrast"]) == (23, "panss")
    assert any("increased with panss" in sentence for sentence in biomarkers.sentences)
    assert "biomarker_subjects_excluded" in {notice.code for notice in biomarkers.notices}
    assert len(biomarker_figures.tabulate_distributions(biomarkers)) == 23


def test_an_unadjusted_age_difference_is_reported_and_confounded_sites_are_refused(planted, tmp_path):
    cohort = with_columns(planted, age=NUMBER + NUMBER % 2 * 20, sex=NUMBER // 2 % 2)
    warnings = [
        notice for notice in analyse_cohort(cohort, tmp_path, 19).notices if notice.severity == "warning"
    ]
    assert [(notice.code, notice.columns) for notice in warnings] == [
        ("biomarker_unadjusted_covariate", ("age",))
    ]
    with pytest.raises(SzdlError, match="each site has only one group"):
        analyse_cohort(with_columns(planted, site=NUMBER % 2), tmp_path, 19)
