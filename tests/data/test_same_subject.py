"""Recognising the subjects of an earlier study by their signals alone."""

from dataclasses import replace

import polars as pl

from szdl.data.same_subject import EarlierStudy, SubjectMatch, find_same_subjects
from szdl.design.study import Study
from szdl.notices import collect_notices
from tests.data.test_likeness import visits


def test_second_visits_under_other_ids_are_reported_or_count():
    both = visits([*range(10), *range(5), *range(20, 25)])
    table = both.table.with_columns(
        label=0, recording="subject", onset=4.0 * (pl.int_range(pl.len()) % 5), condition=pl.lit("")
    )
    both = replace(both, table=table)
    first, second = both.select_rows(list(range(50))), both.select_rows(list(range(50, 100)))
    earlier = EarlierStudy(dict(enumerate(first.subjects)), cohort=first)
    with collect_notices() as notices:
        assert find_same_subjects(second, earlier) == []
    returning = ("s10", "s11", "s12", "s13", "s14")
    assert [(notice.code, notice.subjects) for notice in notices] == [("earlier_lookalikes", returning)]
    linking = replace(second, study=Study(together=["lookalikes"]))
    expected = [SubjectMatch((f"s1{number}", f"s0{number}"), "likeness") for number in range(5)]
    assert find_same_subjects(linking, earlier) == expected
