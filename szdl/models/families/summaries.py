"""Label-free summaries of sets of segments, for models that judge a recording or a subject as a whole."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from szdl.data.cohort import Cohort
from szdl.progress import track


def rows_by(cohort: Cohort, rows: np.ndarray, *columns: str) -> list[np.ndarray]:
    """``rows``, sorted and parted by those columns of the cohort's table."""
    rows = np.sort(rows)
    table = cohort.table.select(columns)[rows].with_columns(row=rows)
    return [np.array(own) for own in table.group_by(columns, maintain_order=True).agg("row")["row"].to_list()]


def summaries(
    cohort: Cohort,
    wanted: Sequence[np.ndarray],
    usual: Sequence[np.ndarray],
    summarise: Callable[[np.ndarray], np.ndarray],
    key: Any,
    description: str,
) -> np.ndarray:
    """``summarise`` of the signals of each ``wanted`` set of rows.

    Those of the ``usual`` sets are computed once for all folds and runs. A fold that parts a subject's
    segments wants other sets, whose summaries then hold nothing from across the split.
    """

    def of(rows: np.ndarray) -> np.ndarray:
        return summarise(np.asarray(cohort.signals[rows]))

    places = {tuple(rows.tolist()): place for place, rows in enumerate(usual)}
    known = cohort.cached(
        [key, list(places)], lambda: np.stack([of(rows) for rows in track(usual, description)])
    )
    found = [places.get(tuple(rows.tolist())) for rows in wanted]
    return np.stack(
        [of(rows) if place is None else known[place] for rows, place in zip(wanted, found, strict=True)]
    )
