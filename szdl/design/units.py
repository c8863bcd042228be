"""Who never straddles a split."""

from collections.abc import Iterable, Sequence

import polars as pl

from szdl.design.columns import cells


def sharing(table: pl.DataFrame, column: str) -> list[list[str]]:
    """The sets of subjects who share a value of that column. An empty cell links nobody."""
    filled = table.select("subject", cell=cells(table, column)).drop_nulls().unique()
    return filled.group_by("cell").agg("subject")["subject"].to_list()


def units_among(subjects: Sequence[str], links: Iterable[Iterable[str]]) -> list[str]:
    """Each subject's unit: all to whom a chain of links leads, named after the first of them."""
    members = {name: {name} for name in subjects}
    for link in links:
        joined = set().union(*(members.get(name, ()) for name in link))
        members |= dict.fromkeys(joined, joined)
    return [min(members[name]) for name in subjects]
