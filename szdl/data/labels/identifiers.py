"""Keeps sites and other codes apart, when parsing them as numbers or words would make them equal."""

import re
from collections import defaultdict

from szdl.data.infer.spellings import normalize_token
from szdl.data.readers.text import is_missing
from szdl.errors import format_list
from szdl.notices import Notice


def name_sites(table_name: str, cells: list[str]) -> tuple[dict[str, str], list[Notice]]:
    """Give each site one name. Spellings that differ only in case or spaces are one site.

    Args:
        table_name: What to call the table in messages.
        cells: The column of sites, including its missing cells.

    Returns:
        The site of each cell that has one, and notices.
    """
    notices = []
    present = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
    if "NA" in cells:
        # R writes NA for a missing value, but then it marks no missing value in another way.
        is_site = any(is_missing(cell) and cell != "NA" for cell in cells) or (
            bool(present) and all(re.fullmatch("[A-Z]{2,3}", cell) for cell in present)
        )
        present += ["NA"] if is_site else []
        meaning = "the name of a site" if is_site else "a missing value. If it is a site, rename it"
        text = f"In the column site of {table_name}, NA is taken to be {meaning}."
        notices.append(Notice("site_named_na", "info" if is_site else "warning", text, columns=["site"]))

    tokens = {cell: normalize_token(cell) for cell in present}
    for similar in _group_distinct_spellings(tokens):
        # 1.1 and 1.10 are plainly two codes.
        if not all(re.fullmatch(r"\d+\.\d+", cell) for cell in similar):
            text = (
                f"The column site in {table_name} has the similar names "
                f"{format_list(map(repr, similar), 6)}, which are treated as different sites. If they are "
                "one site, spell them alike."
            )
            notices.append(Notice("similar_site_names", "warning", text, columns=["site"]))
    return restore_merged_codes(tokens), notices


def restore_merged_codes(values: dict[str, str]) -> dict[str, str]:
    """Keep codes distinct that parsing has made equal, such as ``1.1`` and ``1.10``.

    Args:
        values: The parsed value of each cell.

    Returns:
        A copy of ``values`` in which each such cell maps to its own text, in lower case and without spaces.
    """
    return values | {cell: _simplify(cell) for cells in _group_distinct_spellings(values) for cell in cells}


def _simplify(cell: str) -> str:
    """Normalize a code by removing case, spaces, a final full stop, and the ``.0`` of a float."""
    text = "".join(cell.casefold().split()).rstrip(".")
    return re.sub(r"^(-?\d+)\.0+$", r"\1", text)


def _group_distinct_spellings(values: dict[str, str]) -> list[list[str]]:
    """Find the sets of differently spelled cells that were parsed to the same value."""
    cells_by_value = defaultdict(list)
    for cell, value in values.items():
        cells_by_value[value].append(cell)
    return [cells for cells in cells_by_value.values() if len(set(map(_simplify, cells))) > 1]
