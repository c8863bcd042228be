"""Guesses about the columns of a cohort's table: which one is meant, and which names a site or a family."""

import re

import polars as pl

from szdl.errors import SzdlError, format_list

OWN_COLUMNS = ["subject", "label", "recording", "onset", "condition"]
_ID = "(id|no|nr|num|number|code|name)"
_SITE = re.compile(
    f"(recording|acquisition|study|scan|eeg|collection|clinical|research|test|testing)?"
    f"(sites?|cent(er|re)|hospital|clinic|institution|lab|laboratory){_ID}?"
)
_KIN = re.compile(
    f"(rel|matched)?((family|families|fam|household|pedigree|kindred|sibship|dyad|(twin|sib|sibling)?pair)"
    f"{_ID}?|(twin|twins|sibling|sib|mother|father|kin|kinship){_ID}|fid)"
)
_ANSWERS = {"0", "1", "yes", "no", "y", "n", "true", "false", "positive", "negative", "none"}
_LARGEST_FAMILY = 20


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def covariates(table: pl.DataFrame) -> list[str]:
    return [name for name in table.columns if name not in OWN_COLUMNS]


def column_named(table: pl.DataFrame, name: str, setting: str) -> str:
    """The table's column of that name, whatever its capitals and spaces, or as szdl has renamed it."""
    known = covariates(table)
    usual = "site" if _SITE.fullmatch(plain(name)) else "sex" if plain(name) == "gender" else name
    for wanted in (f"{name} (table)", name, usual):
        if found := [own for own in known if own == wanted] or [
            o for o in known if plain(o) == plain(wanted)
        ]:
            return found[0]
    raise SzdlError(
        f"design.{setting} names {name}, which is no column of the table of subjects "
        f"(it has {format_list(known, 12) or 'none besides the subject and the diagnosis'}). Check data.labels."
    )


def cells(table: pl.DataFrame, column: str) -> pl.Series:
    """As text, with null for an empty cell."""
    text = table[column].cast(pl.String).str.strip_chars()
    return text.set(text.str.to_lowercase().is_in(["", "nan", "n/a"]).fill_null(True), None)  # type: ignore[arg-type]


def site_column(table: pl.DataFrame, setting: str | None) -> str | None:
    """The one that ``design.site`` names, or under ``auto`` one with a usual name."""
    if setting != "auto":
        return setting and column_named(table, setting, "site")
    found = [name for name in covariates(table) if _SITE.fullmatch(plain(name))]
    return "site" if "site" in found else next(iter(found), None)


def family_columns(table: pl.DataFrame) -> list[str]:
    """A column ``family`` may also answer whether the illness runs in it; few values then have many rows."""
    found = []
    for name in covariates(table):
        if _KIN.fullmatch(plain(name)):
            people = table.select("subject", cell=cells(table, name).str.to_lowercase()).drop_nulls().unique()
            answers = set(people["cell"]) <= _ANSWERS and not re.search(f"{_ID}$", plain(name))
            if (
                len(people)
                and not answers
                and people["cell"].unique_counts().to_numpy().max() <= _LARGEST_FAMILY
            ):
                found.append(name)
    return found
