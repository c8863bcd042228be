"""The public cohorts take ``data.exclude`` and ``data.labels``."""

from pathlib import Path

import pytest

from szdl.data.cohorts.kaggle import Kaggle
from szdl.data.cohorts.kaggle_erp import KaggleErp
from szdl.data.cohorts.moscow import Moscow
from szdl.data.cohorts.semmelweis import Semmelweis
from szdl.data.cohorts.warsaw import Warsaw
from szdl.errors import SzdlError
from szdl.jobs.build import build_data
from szdl.jobs.compose import compose_config
from szdl.specs import to_spec


def make_copy(*names):
    """Listing a cohort reads no signal, so empty files serve."""
    for name in names:
        Path("copy", name).parent.mkdir(parents=True, exist_ok=True)
        Path("copy", name).touch()
    return "copy"


def make_semmelweis(**settings):
    root = make_copy(*(f"sch_{number}_ec_30s.mat" for number in ("002", "003", "021", "101")))
    return Semmelweis(root, verify=False, **settings)


def list_codes(dataset):
    return {notice.code for notice in dataset.notices(dataset.sources())}


@pytest.mark.parametrize("kind", [Moscow, Warsaw, Semmelweis, Kaggle, KaggleErp])
def test_the_settings_exist_and_do_not_count_at_their_defaults(kind):
    assert not {"exclude", "labels", "subject_column"} & to_spec(kind()).keys()
    dataset, _ = build_data(compose_config([f"data={kind.name}", "data.exclude=7", "data.labels=table.csv"]))
    assert (dataset.exclude, dataset.labels) == (["7"], "table.csv")


@pytest.mark.parametrize("name", ["sch_021", "SCH_21", "sch_021_ec_30s.mat"])
def test_excluding_the_duplicate_removes_its_caveat_and_is_not_a_missing_file(name):
    assert "duplicate_signal" in list_codes(make_semmelweis())
    dataset = make_semmelweis(exclude=[name])
    sources = dataset.sources()
    assert [source.subject for source in sources] == ["sch_002", "sch_003", "sch_101"]
    assert [file.name for file in dataset.left_out(sources)] == ["sch_021_ec_30s.mat"]
    assert list_codes(dataset) == {"incomplete_public_cohort", "recordings_excluded"}
    assert "lacks 57 of" in dataset.warnings(sources)[0]


def test_a_name_that_excludes_nobody_gets_a_warning():
    dataset = make_semmelweis(exclude=["sch_999"])
    assert "exclusion_unmatched" in {notice.code for notice in dataset.warnings(dataset.sources())}


def test_a_table_adds_covariates_and_cannot_change_a_diagnosis():
    root = make_copy("norm/S10W1.eea", "norm/S12W1.eea", "sch/022w1.eea")
    Path("copy/clinic.csv").write_text("subject,diagnosis,education\ns10w1,patient,9\n022w1,patient,11\n")
    dataset = Moscow(root, labels="clinic.csv")
    rows = {source.subject: (source.label, source.covariates) for source in dataset.sources()}
    assert rows == {"S10W1": (0, {"education": "9"}), "S12W1": (0, {}), "022w1": (1, {"education": "11"})}
    assert {"diagnoses_disagree", "recordings_without_covariates"} <= list_codes(dataset)


def test_a_column_that_differs_from_a_built_in_one_is_kept_apart_unless_it_is_the_target():
    Path("clinic.csv").write_text("subject,age\nsch_002,35\nsch_003,41\n")
    dataset = make_semmelweis(labels="clinic.csv")
    assert dataset.sources()[0].covariates == {"age": "34", "sex": "m", "age (clinic)": "35"}
    assert "covariate_renamed" in list_codes(dataset)
    assert make_semmelweis(labels="clinic.csv", target="age").sources()[0].covariates == {
        "age": "35",
        "sex": "m",
    }


def test_a_table_of_other_subjects_or_a_missing_one_is_refused():
    Path("other.csv").write_text("subject,education\np1,9\np2,11\n")
    with pytest.raises(SzdlError, match="no covariates for any subject of semmelweis"):
        make_semmelweis(labels="other.csv").sources()
    with pytest.raises(SzdlError, match=r"absent\.csv does not exist"):
        make_semmelweis(labels="absent.csv").sources()
