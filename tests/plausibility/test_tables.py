"""Implausible values in targets and covariates, codes that parsing would merge, and escaping."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

from szdl.data.cohort import Cohort
from szdl.data.labels.columns import Column
from szdl.data.labels.covariates import read_covariates
from szdl.data.plausibility.tables import check_values
from szdl.data.store.spreadsheet import read_csv, write_csv
from szdl.data.studies import apply_design
from szdl.design.study import Study
from szdl.reporting.tables import Table

SCORES = list(range(10, 31, 2))
TWINS = [str(1 + index // 2) for index in range(12)]


def make_cohort(study=None, **columns):
    names = [f"s{index:02d}" for index in range(len(next(iter(columns.values()))))]
    labels = np.arange(len(names)) % 2
    table = pl.DataFrame(
        {"subject": names, "label": labels, "recording": names, "onset": 0.0, "condition": ""}
    )
    table = table.with_columns(pl.Series(name, list(map(str, cells))) for name, cells in columns.items())
    signals = np.random.default_rng(0).normal(0, 20, (len(names), 1, 16)).astype(np.float32)
    return apply_design(Cohort(signals, table, 128, ["Cz"]), study or Study())


def parse(header, cells):
    covariates = read_covariates("table.csv", [Column(header, header, cells)])
    return covariates.values[header], [(notice.code, notice.severity) for notice in covariates.notes]


@pytest.mark.parametrize(
    ("values", "odd", "code"),
    [
        (SCORES, [999, 999], "missing_value_code"),
        (SCORES, [999] * 20, "missing_value_code"),
        (SCORES, [-9, 9999], "missing_value_code"),
        (SCORES, [-1], "missing_value_code"),
        ([20, 31, 35, 44, 52, 60], [99, 99], "missing_value_code"),
        ([1, 2] * 5, [9], "missing_value_code"),
        (list(range(200, 1400, 100)), [999] * 3, "missing_value_code"),
        (SCORES, [250], "outlying_value"),
        ([170, 165, 182, 158, 176, 190, 169], [1.75], "outlying_value"),
    ],
)
@pytest.mark.parametrize("study", [Study(target="x"), Study(adjust=["x"])])
def test_codes_and_outliers_are_reported_with_their_subjects(values, odd, code, study):
    cohort = make_cohort(study, x=values + odd)
    [notice] = apply_design(cohort, study).notices
    assert (notice.code, notice.severity, notice.columns) == (code, "warning", ("x",))
    assert notice.subjects == tuple(f"s{len(values) + index:02d}" for index in range(len(odd)))


def test_an_unused_column_is_searched_for_unmistakable_codes_only():
    cohort = make_cohort(age=[*SCORES, 999], dose=[*SCORES, 250], remark=[*SCORES, "none"])
    assert [(notice.code, notice.columns) for notice in cohort.notices] == [("missing_value_code", ("age",))]


def test_ordinary_clinical_variables_are_rarely_flagged():
    rng = np.random.default_rng(0)
    draws = [
        lambda n: rng.integers(18, 80, n),
        lambda n: rng.normal(80, 15, n).round(),
        lambda n: rng.normal(3, 8, n).round(),
        lambda n: rng.lognormal(6, 0.8, n).round() * rng.integers(0, 2, n),
        lambda n: rng.exponential(8, n).round(1),
        lambda n: rng.poisson(2, n),
    ]
    for draw in draws:
        sizes = [12, 30, 100] * 50
        n_flagged = sum(bool(check_values("x", draw(n).astype(float), ["s"] * n)) for n in sizes)
        assert n_flagged <= 0.02 * len(sizes)


@pytest.mark.parametrize(("placeholder", "count"), [("0", 22), ("-9", 6), ("unrelated", 3), ("solo", 30)])
def test_a_placeholder_links_nobody_while_twins_stay_together(placeholder, count):
    cohort = make_cohort(family_id=TWINS + [placeholder] * count)
    assert cohort.design.linked == {f"s{index + 1:02d}": f"s{index:02d}" for index in range(0, 12, 2)}
    assert [(notice.code, len(notice.subjects)) for notice in cohort.notices] == [
        ("family_placeholder", count)
    ]


def test_real_families_are_not_divided():
    for cohort, n_groups in [
        (make_cohort(family_id=[*TWINS, 0, 0, 0]), 7),
        (make_cohort(family_id=[1] * 25 + [2] * 12 + [3] * 9 + [4] * 2), 4),
        (make_cohort(Study(together=["family_id"]), family_id=TWINS + [0] * 22), 7),
    ]:
        assert (len(set(cohort.split_groups)), cohort.notices) == (n_groups, [])
    assert [notice.code for notice in make_cohort(family_id=[1, 2] * 25).notices] == ["family_column_ignored"]
    history = make_cohort(family=["none"] * 30 + ["mother", "father"] * 3)
    assert (history.design.linked, history.notices) == ({}, [])


@pytest.mark.parametrize(
    ("header", "cells", "values", "notices"),
    [
        ("site", ["1.1", "1.10", "2", "2.0"], ["1.1", "1.10", "2", "2"], []),
        ("site", ["Oslo", "OSLO ", "St. Olav"], ["oslo", "oslo", "stolav"], []),
        ("site", ["A-1", "A1"], ["a-1", "a1"], [("similar_site_names", "warning")]),
        ("site", ["EU", "NA"], ["eu", "na"], [("site_named_na", "info")]),
        ("site", ["Oslo", "NA"], ["oslo", ""], [("site_named_na", "warning")]),
        ("hospital", ["1", "2", "3", "3b"], ["1", "2", "3", "3b"], []),
        ("scanner", ["1.1", "1.10"] * 2, ["1.1", "1.10"] * 2, []),
        ("dose", ["200", "900", "1,300"], ["200", "900", "1300"], [("thousands_separator", "info")]),
        ("dose", ["200", "900", "1.300"], ["200", "900", "1300"], [("thousands_separator", "info")]),
        ("dose", ["200", "900", "1.325"], ["200", "900", "1.325"], [("ambiguous_decimal_mark", "warning")]),
        ("ratio", ["1", "2", "1,300"], ["1", "2", "1.3"], [("ambiguous_decimal_mark", "warning")]),
    ],
)
def test_parsing_keeps_codes_apart_and_thousands_whole(header, cells, values, notices):
    assert parse(header, cells) == (values, notices)


def test_quotes_in_a_header_survive_a_round_trip():
    table = pl.DataFrame({"label": ['"at risk"'], 'probability_"at risk"': 0.5, 'probability_a,""b': 0.5})
    write_csv(Path("table.csv"), table)
    assert read_csv(Path("table.csv")).equals(table)


@pytest.mark.parametrize(
    "text", ["[a](b)", "![a](b)", "&amp; &#38;", "~~a~~", "$a$", "[a]: b", "a|b *c* <i>"]
)
def test_markdown_shows_text_as_it_is(text):
    from markdown_it import MarkdownIt
    from markdown_it.common.utils import escapeHtml

    markdown = Table(text, ["name"], [[text]], [text]).to_markdown()
    assert (
        MarkdownIt().enable(["table", "strikethrough"]).render(markdown).count(f">{escapeHtml(text)}<") == 3
    )
    assert "$" not in markdown.replace(r"\$", "")
