"""Groups segments and summarises each group, for models that predict a whole recording or subject."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from szdl.data.cohort import Cohort
from szdl.progress import track


def group_rows(cohort: Cohort, rows: np.ndarray, *columns: str) -> list[np.ndarray]:
    """Group segments by columns of the cohort's table.

    Args:
        cohort: The preprocessed segments and their table.
        rows: The indices of the segments to group, in any order.
        *columns: The columns whose values a group shares, such as ``"subject"``.

    Returns:
        The sorted indices of each group. The groups are in the order of their first segments.
    """
    rows = np.sort(rows)
    table = cohort.table.select(columns)[rows].with_columns(row=rows)
    groups = table.group_by(columns, maintain_order=True).agg("row")["row"]
    return [np.array(group) for group in groups.to_list()]


def summarize_groups(
    cohort: Cohort,
    groups: Sequence[np.ndarray],
    cached_groups: Sequence[np.ndarray],
    summarize: Callable[[np.ndarray], np.ndarray],
    cache_key: Any,
    description: str,
) -> np.ndarray:
    """Apply ``summarize`` to each set of segments, such as a recording's, using the cache where possible.

    A fold that splits a subject's segments asks for groups that are not cached. Those are computed from their
    own segments only, so a summary never mixes training and test segments.

    Args:
        cohort: The preprocessed segments and their table.
        groups: The indices of the segments in each group to summarise.
        cached_groups: The groups of the complete cohort, which are summarised once for all folds and runs.
        summarize: Maps a group's signals, shape ``(segment, channel, time)``, to an array of a fixed shape.
        cache_key: Plain data that identify ``summarize``.
        description: The label of the progress bar.

    Returns:
        The summaries, shape ``(group, ...)``.
    """

    def summarize_rows(rows: np.ndarray) -> np.ndarray:
        return summarize(np.asarray(cohort.signals[rows]))

    def summarize_cached_groups() -> np.ndarray:
        return np.stack([summarize_rows(rows) for rows in track(cached_groups, description)])

    cache_indices = {tuple(rows.tolist()): index for index, rows in enumerate(cached_groups)}
    cached_summaries = cohort.cached([cache_key, list(cache_indices)], summarize_cached_groups)
    summaries = []
    for rows in groups:
        index = cache_indices.get(tuple(rows.tolist()))
        summaries.append(summarize_rows(rows) if index is None else cached_summaries[index])
    return np.stack(summaries)
