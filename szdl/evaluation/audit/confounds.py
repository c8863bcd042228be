"""What can be scored without looking at the brain's signal."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl
from torch import nn

from szdl.data.cohort import Cohort
from szdl.data.cohorts.pooled import own_channels
from szdl.data.labels.tables import number
from szdl.data.store import prepare
from szdl.design.folds import group_means, units_of
from szdl.evaluation.runs.covariates import linear_outputs
from szdl.evaluation.runs.splits import Split
from szdl.frontends import LogAmplitude, LogSpectrum
from szdl.models.training.extraction import extract

OUT_OF_BAND_HZ = 48


@dataclass
class Confound:
    """One row of values for each subject, in the order of their names. NaN is a missing value."""

    name: str
    values: np.ndarray


def confounds(cohort: Cohort) -> Iterator[Confound]:
    yield from signal_confounds(cohort)
    yield from table_confounds(cohort)


def signal_confounds(cohort: Cohort) -> Iterator[Confound]:
    amplitudes, recorded = _per_subject(cohort, LogAmplitude), _recorded(cohort)
    yield Confound("amplitude", amplitudes - np.log(recorded.mean(1, keepdims=True)) / 2)
    wide = _unfiltered(cohort)
    if wide.sfreq / 2 > OUT_OF_BAND_HZ + 1:
        spectra = _per_subject(wide, partial(LogSpectrum, fmin=OUT_OF_BAND_HZ, fmax=None))
        if not recorded.all():
            by_channel = spectra.reshape(*recorded.shape, -1)
            spectra = by_channel.mean(1, where=recorded[..., None])
        yield Confound(f"power at {OUT_OF_BAND_HZ} Hz and above", spectra)


def table_confounds(cohort: Cohort, skipped: Collection[str] = ()) -> Iterator[Confound]:
    people = cohort.table.unique("subject", keep="first").sort("subject")
    for name in cohort.covariates:
        if name not in ("role", *skipped) and people[name].drop_nulls().n_unique() > 1:
            yield Confound("recording date" if name == "date" else name, _encoded(people[name]))


def _per_subject(cohort: Cohort, frontend: Callable[..., nn.Module]) -> np.ndarray:
    return group_means(extract(frontend, cohort), cohort.subjects)[0]


def _recorded(cohort: Cohort) -> np.ndarray:
    """``(subject, channel)``: in cohorts of several montages, a subject's other channels hold zeros."""
    rows = np.unique(cohort.subjects, return_index=True)[1]
    return np.array([np.isin(np.arange(len(cohort.channels)), own_channels(cohort, row)) for row in rows])


def _unfiltered(cohort: Cohort) -> Cohort:
    """A low-pass filter only weakens what lies above it, so the check looks before the filters."""
    settings = cohort.preprocessing
    if not (cohort.dataset and settings and (settings.lowpass or settings.sfreq or settings.line_noise)):
        return cohort
    uncleaned = replace(settings, line_noise=None, ica=False, autoreject=False, find_bad_channels=False)
    channels = cohort.channels if _recorded(cohort).all() else settings.channels
    wide = replace(uncleaned, channels=channels, lowpass=None, reject=None, reject_flat=None)
    unfiltered = prepare(cohort.dataset, wide if cohort.sfreq >= 128 else replace(wide, sfreq=None))
    kept = np.flatnonzero(np.isin(unfiltered.subjects, cohort.subjects))
    return (
        unfiltered
        if len(kept) == len(unfiltered)
        else unfiltered.with_signals(unfiltered.signals[kept], kept)
    )


def _encoded(column: pl.Series) -> np.ndarray:
    cells = column.cast(pl.String).to_list()
    numbers = [np.nan if cell is None else number(cell) for cell in cells]
    if None not in numbers and column.name != "site":
        values = np.array(numbers, float)[:, None]
        return np.where(np.abs(values) < 1e100, values, np.nan)
    return (np.array(cells, object)[:, None] == np.array(list(dict.fromkeys(cells)), object)).astype(float)


def confound_predictions(confound: Confound, cohort: Cohort, splits: Sequence[Split]) -> pl.DataFrame:
    """Standardised values into logistic regression, a row for each subject, on the run's own folds."""
    unit, labels = units_of(cohort.subjects, cohort.labels)
    names, tables = np.unique(cohort.subjects), []
    for split in splits:
        train, test = np.unique(unit[split.train]), np.unique(unit[split.test])
        chances = linear_outputs(cohort, confound.values[train], labels[train], confound.values[test])
        columns = {
            "subject": names[test].tolist(),
            "segment": test,
            "label": labels[test],
            "probability": chances,
        }
        tables.append(pl.DataFrame(columns).with_columns(repeat=split.repeat, fold=split.fold))
    return pl.concat(tables)
