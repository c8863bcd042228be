"""Templates, stated settings, stored guesses and the checks on a manifest. No signal is read here."""

from collections import Counter
from pathlib import Path

import pytest

from scripts import naming_schemes
from szdl.data.cohorts.folder import Folder
from szdl.data.template import PathTemplate
from szdl.errors import SzdlError

TASKS = [
    f"{g}/{task}_{g[0]}{n:02d}.edf" for g in ("HC", "SZ") for n in range(1, 6) for task in ("mmn", "go_nogo")
]
YEARS = [f"{['HC', 'SZ'][year % 2]}/{year}_{n:03d}.edf" for year in range(2018, 2022) for n in range(1, 4)]
STATES = [f"{g}/{g[0]} S{n} {state}.edf" for g in ("HC", "SZ") for n in range(3) for state in ("EO", "EC")]
PLAIN = [f"s{n}.edf" for n in range(6)]


def survey(names, table=None, **settings):
    for name in names:
        Path("lab", name).parent.mkdir(parents=True, exist_ok=True)
        Path("lab", name).touch()
    if table:
        rows = [table, *zip(*table.values(), strict=True)]
        Path("lab/participants.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    return Folder("lab", **settings).survey()[1]


def list_codes(manifest):
    return [notice.code for notice in [*manifest.warnings, *manifest.notes] if notice.severity != "info"]


def count_subjects(manifest):
    assert not manifest.problems
    return len({entry.subject for entry in manifest.entries})


@pytest.mark.parametrize(
    ("template", "name", "fields"),
    [
        ("{group}/{task}_{subject}.edf", "HC/mmn_007.EDF", {"group": "HC", "task": "mmn", "subject": "007"}),
        (r".\{group}\{subject}", "HC/a.b.edf", {"group": "HC", "subject": "a.b"}),
        ("**/{group}{subject}.edf", "a/b/hc12.edf", {"group": "hc", "subject": "12"}),
        ("{subject}/{subject} (*).set", "anna/anna (2).set", {"subject": "anna"}),
        ("{subject}/{subject}.set", "anna/bert.set", None),
        ("{subject}.edf", "HC/anna.edf", None),
    ],
)
def test_a_template_reads_the_fields_of_a_path(template, name, fields):
    assert PathTemplate(template).match(name) == ([fields] if fields else [])


@pytest.mark.parametrize(
    ("template", "cause"),
    [("{subjet}.edf", "Did you mean {subject}"), ("{subject.edf", "unpaired"), ("{subject}.bdf", "s0.edf")],
)
def test_a_faulty_template_is_refused(template, cause):
    with pytest.raises(SzdlError, match=cause):
        survey(PLAIN, template=template)


@pytest.mark.parametrize(
    ("names", "code", "settings", "n_subjects"),
    [
        (TASKS, "subjects_may_be_split", {"template": "{group}/{task}_{subject}.edf"}, 10),
        (YEARS, "subjects_may_be_merged", {"subject_from": "stem"}, 12),
        (
            ["HC/4417_H S0 EO.edf", *STATES[1:]],
            "subjects_may_be_split",
            {"subject_from": r"([HS] S\d)"},
            6,
        ),
    ],
)
def test_doubtful_subjects_get_a_warning_that_a_setting_settles(names, code, settings, n_subjects):
    assert [warning.code for warning in survey(names).warnings] == [code]
    assert "data.files" in survey(names, strict=True).problems[0]
    stated = survey(names, strict=True, **settings)
    assert (count_subjects(stated), list_codes(stated)) == (n_subjects, [])


def test_ids_that_only_end_alike_get_no_warning():
    controls = ["S10W1", "S31W", "S42W1", "S50W", "S59LW", "s12w1"]
    patients = ["022w1", "088w1", "113w1", "103w", "192w", "342mw1", "454-1W", "510-1W", "r229w1"]
    assert not survey(
        [f"norm/{name}.edf" for name in controls] + [f"sch/{name}.edf" for name in patients]
    ).warnings


def test_a_template_states_sessions_and_sites_and_reports_lost_subjects():
    names = [f"{site}/{g}_{g[0]}{site[0]}_v{v}.edf" for site in ("Oslo", "Rome") for g in "ab" for v in "12"]
    settings = {"template": "{site}/{group}_{subject}_{session}.edf", "controls": "b", "patients": "a"}
    manifest = survey([*names, "Oslo/pilot.edf"], **settings)
    assert list_codes(manifest) == ["subjects_outside_template"]
    dataset = Folder("lab", exclude=["pilot"], **settings)
    sources = dataset.sources()
    assert not dataset.warnings(sources)
    assert (sources[1].subject, sources[1].label) == ("aO", 1)
    assert sources[1].covariates == {"session": "v2", "site": "oslo"}


def test_a_template_with_two_plausible_readings_gets_a_warning():
    names = [f"{g}/{g[0]}{n}_{task}_x.edf" for g in ("HC", "SZ") for n in range(3) for task in "ab"]
    manifest = survey(names, template="{group}/{subject}_*.edf")
    assert (count_subjects(manifest), list_codes(manifest)) == (6, ["ambiguous_template"])


def test_a_session_number_that_matches_the_table_gets_a_warning():
    names = [f"{session}_{n:02d}.edf" for session in (1, 2) for n in range(1, 7)]
    table = {"subject": range(1, 7), "group": ["HC", "SZ"] * 3}
    assert "subject_in_other_token" in list_codes(survey(names, table))
    assert count_subjects(survey(names, table, template="{session}_{subject}.edf")) == 6


@pytest.mark.parametrize(
    ("columns", "codes"),
    [
        ({"diagnosis": ["HC", "SZ"] * 3, "smoker": "000111"}, []),
        ({"diagnosis": ["HC", "SZ"] * 3, "status": "000111"}, ["label_column_chosen"]),
        ({"outcome": ["HC", "SZ"] * 3}, ["label_column_chosen"]),
        (
            {"status": "010101", "adhd": "000111"},
            ["second_label_column", "zero_one_labels", "label_column_chosen"],
        ),
        (
            {"group": "010101", "is_patient": "101010"},
            ["second_label_column", "zero_one_labels", "label_column_chosen"],
        ),
    ],
)
def test_the_choice_of_the_label_column_is_stored(columns, codes):
    table = {"subject": [name[:2] for name in PLAIN], **columns}
    assert list_codes(survey(PLAIN, table)) == codes
    settings = {"label_column": next(iter(columns)), "controls": ["HC", 0], "patients": ["SZ", 1]}
    assert list_codes(survey(PLAIN, table, **settings)) == []


def test_groups_in_the_names_are_suggested_and_read_once_stated():
    ids = [f"{['hc', 'pd'][n % 2]}{n}" for n in range(6)]
    names, table = [f"{name}_rest.edf" for name in ids], {"subject": ids, "age": range(50, 56)}
    assert "data.controls=[hc] data.patients=[pd]" in survey(names, table).problems[0]
    manifest = survey(names, table, controls="hc", patients="pd", strict=True)
    assert not manifest.problems
    assert {entry.subject: entry.label for entry in manifest.entries} == {ids[n]: n % 2 for n in range(6)}


def test_missing_codes_empty_the_cells_but_not_the_ids():
    names = ["1.edf", "999.edf"]
    table = {"id": [1, 999], "group": ["HC", "SZ"], "Age (years)": ["999.0", 30], "dose": [999, -9]}
    for missing, expected in [
        ([999, -9], [{}, {"age": "30"}]),
        ({"age": 999}, [{"dose": "999"}, {"age": "30", "dose": "-9"}]),
    ]:
        assert [entry.covariates for entry in survey(names, table, missing=missing).entries] == expected
    assert "data.missing names the column does" in survey(names, table, missing={"does": 9}).problems[0]


def test_relatives_who_are_no_subjects_and_a_two_valued_target_get_warnings():
    table = {"subject": [name[:2] for name in PLAIN], "group": ["HC", "SZ"] * 3, "relapse": "000111"}
    manifest = survey(PLAIN, table | {"cotwin": [f"t{n}" for n in range(6)]}, target="relapse")
    assert list_codes(manifest) == ["relatives_not_linked", "target_has_two_values"]
    assert list_codes(survey(PLAIN, table | {"cotwin": [f"s{n ^ 1}" for n in range(6)]})) == []


@pytest.mark.slow
def test_invented_studies_are_read_correctly_or_with_a_warning_or_refused():
    """The short form of scripts/naming_schemes.py."""
    outcomes = Counter()
    for study, dataset in naming_schemes.write_studies(naming_schemes.invent_unusual_study, 30, seed=0):
        outcome = naming_schemes.classify_outcome(study, dataset)
        outcomes[outcome] += 1
        if outcome != "refused" and outcomes[outcome] <= 2:
            assert naming_schemes.is_stated_by_draft(dataset)
    assert outcomes["wrong, without a warning"] == 0
    assert outcomes["refused"] < outcomes.total() / 2
    for study, dataset in naming_schemes.write_studies(naming_schemes.invent_clean_study, 20, seed=0):
        assert naming_schemes.classify_outcome(study, dataset) in ("right", "refused")
