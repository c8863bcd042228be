"""Finds values in a target or covariate that are probably codes for a missing value, or errors."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from szdl.design.columns import (
    find_column,
    find_site_column,
    is_family_header,
    list_covariates,
    read_as_text,
    review_family_columns,
)
from szdl.design.study import Study
from szdl.errors import SzdlError, format_list
from szdl.notices import Notice

if TYPE_CHECKING:
    from szdl.data.manifest import ManifestEntry

# The numbers with which questionnaires and statistics packages mark a missing answer.
_MISSING_CODE = re.compile(r"-?(9+|9+[678]|88+|77+|666+|555+|99+\.9+)|-[178]")
_MIN_OTHER_VALUES = 5
# Codes below this magnitude, such as 9 and 99, are also ordinary measurements, so they need more evidence.
_MIN_UNMISTAKABLE_CODE = 500
# A negative code lies at least this far below a scale that has no negative values.
_MIN_NEGATIVE_GAP = 5
# An outlier is separated from the other values by this multiple of their range. Doses and durations are
# skewed, so a high value must also stand apart on a logarithmic scale.
_OUTLIER_GAP = 3
_OUTLIER_LOG_GAP = 0.5
_MAX_OUTLIER_SHARE = 0.1


def check_table(table: pl.DataFrame, study: Study) -> list[Notice]:
    """Warn of missing-value codes, such as 999, and of outliers in a cohort's numeric covariates or target.

    Args:
        table: A cohort's table, with a row per segment.
        study: The ``design.*`` settings. The columns that they use are checked more strictly.

    Returns:
        The warnings.
    """
    used_columns, site_column = set(), None
    with suppress(SzdlError):  # A column that does not exist is reported where it is needed.
        site_column = find_site_column(table, study.site)
    for name in filter(None, [study.target, *study.adjust]):
        with suppress(SzdlError):
            used_columns.add(find_column(table, name, "adjust"))

    covariates = [
        name
        for name in list_covariates(table)
        if table[name].dtype.is_numeric() or table[name].dtype == pl.String
    ]
    rows = table.select("subject", *covariates).unique(maintain_order=True)
    notices = review_family_columns(rows, study.together) if study.families else []
    for column in covariates:
        if column == site_column or is_family_header(column):
            continue
        cells = rows.select("subject", text=read_as_text(rows, column)).drop_nulls()
        cells = cells.unique(maintain_order=True)
        values = cells["text"].cast(pl.Float64, strict=False).to_numpy()
        if np.isfinite(values).all():
            notices += check_values(
                column, values, cells["subject"].to_list(), is_used=column in used_columns
            )
    return notices


def check_manifest_values(entries: Sequence["ManifestEntry"], target: str | None) -> list[Notice]:
    """Apply ``check_table`` before there is a cohort, as ``szdl inspect`` does.

    Args:
        entries: The recordings, with their subjects and covariates.
        target: The setting ``design.target``.

    Returns:
        The warnings.
    """
    rows = [{"subject": entry.subject, **entry.covariates} for entry in entries]
    return check_table(pl.DataFrame(rows, infer_schema_length=None), Study(target=target)) if rows else []


def check_values(
    column: str, values: np.ndarray, subjects: Sequence[str], *, is_used: bool = True, advice: str = ""
) -> list[Notice]:
    """Warn of codes for a missing value, and of values that are far from all others.

    Args:
        column: What to call the values in a message.
        values: The column's finite values, shape ``(n_values,)``, normally one for each subject.
        subjects: The ID of the subject to whom each value belongs.
        is_used: Whether the values are the target or are adjusted for. If False, outliers are not reported,
            and a warning needs an unmistakable code such as 999.
        advice: The sentence that tells the user how to fix the values. By default it suggests
            ``data.missing``.

    Returns:
        At most one warning each with the code ``missing_value_code`` and ``outlying_value``.
    """
    is_code = find_missing_codes(values)
    if not is_used and not (np.abs(values[is_code]) >= _MIN_UNMISTAKABLE_CODE).any():
        return []
    is_outlier = np.zeros(len(values), bool)
    if is_used:
        is_outlier[~is_code] = find_outliers(values[~is_code])

    notices = []
    for code, is_flagged, others, judgement in [
        ("missing_value_code", is_code, values[~is_code], "looks like a code for a missing value"),
        ("outlying_value", is_outlier, values[~is_code & ~is_outlier], "may be an error or in another unit"),
    ]:
        if not is_flagged.any():
            continue
        flagged = [f"{value:.15g}" for value in np.unique(values[is_flagged])]
        names = sorted({subjects[row] for row in np.flatnonzero(is_flagged).tolist()})
        way_out = (
            advice or f"Correct the table, or treat it as missing with data.missing=[{','.join(flagged)}]."
        )
        text = (
            f"The column {column} has {format_list(flagged, 5)} for {format_list(names, 10)}, while its "
            f"other values range from {others.min():g} to {others.max():g}. That {judgement}, but it is used "
            f"as a measurement. {way_out}"
        )
        notices.append(Notice(code, "warning", text, subjects=names, columns=[column]))
    return notices


def find_missing_codes(values: np.ndarray) -> np.ndarray:
    """Find conventional missing-value codes, such as 999 or -9, that do not fit in with the other values.

    Args:
        values: Finite numbers, ``(row,)``.

    Returns:
        A boolean mask with the shape of ``values``, which is True for the suspected codes.
    """
    distinct, counts = np.unique(values, return_counts=True)
    is_candidate = np.array([bool(_MISSING_CODE.fullmatch(f"{value:.15g}")) for value in distinct], bool)
    others, other_counts = distinct[~is_candidate], counts[~is_candidate]
    if len(others) < 2 or other_counts.sum() < _MIN_OTHER_VALUES:
        return np.zeros(len(values), bool)
    # Round numbers, such as doses, are often shared, so they do not show how often chance repeats a value.
    usual_count = other_counts[others % 5 != 0].max(initial=1)

    def is_code(value: float, count: int) -> bool:
        gap = max(others[0] - value, value - others[-1])
        if value < 0 <= others[0]:
            # A change in a score may be negative for one subject, but then it is close to the other values.
            gap_to_next = distinct[distinct > value][0] - value
            is_rare = count == 1 and value >= -9
            if gap_to_next >= max(_MIN_NEGATIVE_GAP, is_rare * (others[-1] - others[0]) / 4):
                return True
        if abs(value) >= _MIN_UNMISTAKABLE_CODE and count > usual_count:
            return True
        required_gap = 1.0 if abs(value) > 9 else 2.0
        return gap >= (others[-1] - others[0]) * (required_gap / 2 if count > 1 else required_gap)

    candidates = zip(distinct[is_candidate], counts[is_candidate], strict=True)
    return np.isin(values, [value for value, count in candidates if is_code(value, count)])


def find_outliers(values: np.ndarray) -> np.ndarray:
    """Find the few values at either end that a wide gap separates from all others.

    Args:
        values: Finite numbers, ``(row,)``.

    Returns:
        A boolean mask with the shape of ``values``, which is True for the outliers.
    """
    ordered = np.sort(values)
    max_outliers = min(max(2, int(_MAX_OUTLIER_SHARE * len(values))), len(values) - _MIN_OTHER_VALUES - 1)
    is_outlier = np.zeros(len(values), bool)
    for count in range(1, max_outliers + 1):
        if _stands_apart(ordered[-count], ordered[:-count]):
            is_outlier |= values >= ordered[-count]
        if _stands_apart(ordered[count - 1], ordered[count:]):
            is_outlier |= values <= ordered[count - 1]
    return is_outlier


def _stands_apart(value: float, others: np.ndarray) -> bool:
    """Tell whether a value is far outside the range of ``others``, which must be sorted.

    The result is False if ``others`` has fewer than three distinct values, as a binary variable does.
    """
    gap = max(others[0] - value, value - others[-1])
    if gap <= _OUTLIER_GAP * (others[-1] - others[0]) or len(np.unique(others)) < 3:
        return False
    if value < others[0] or others[0] < 0:
        return True
    positive = others[others > 0]
    has_log_gap = np.log(value / positive[-1]) > _OUTLIER_LOG_GAP * np.log(positive[-1] / positive[0])
    return len(positive) > _MIN_OTHER_VALUES and bool(has_log_gap)
