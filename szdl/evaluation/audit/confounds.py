"""Baselines that predict the diagnosis without brain activity: from amplitude, noise or the label table."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl
from torch import nn

from szdl.data.cohort import Cohort
from szdl.data.cohorts.pooled import get_recorded_channels
from szdl.data.readers.text import parse_number
from szdl.data.store import prepare
from szdl.design.folds import average_by_group, index_groups
from szdl.evaluation.runs.covariates import fit_predict_linear
from szdl.evaluation.runs.splits import Split
from szdl.frontends import LogAmplitude, LogSpectrum
from szdl.models.training.extraction import extract_features

# From this frequency upwards, scalp EEG holds mostly mains hum, muscle activity and amplifier noise.
OUT_OF_BAND_HZ = 48
# The names under which audit.json stores the two baselines that use the signals.
AMPLITUDE = "amplitude"
OUT_OF_BAND_POWER = f"power at {OUT_OF_BAND_HZ} Hz and above"


@dataclass
class Confound:
    """The inputs of one baseline: a model that predicts the diagnosis from a possible confound alone.

    Args:
        name: Its name in audit.json.
        values: ``(subject, feature)``, with the subjects sorted by ID and NaN for missing values.
    """

    name: str
    values: np.ndarray


def extract_confounds(cohort: Cohort) -> Iterator[Confound]:
    """Yield the inputs of all confound-only baselines: first from the signals, then from the covariates."""
    yield from extract_signal_confounds(cohort)
    yield from extract_table_confounds(cohort)


def extract_signal_confounds(cohort: Cohort) -> Iterator[Confound]:
    """Extract the inputs of the baselines that use the signals.

    Args:
        cohort: The preprocessed segments and their table.

    Yields:
        The log amplitude and, if the sampling rate allows it, the log spectrum from ``OUT_OF_BAND_HZ`` up.
    """
    has_channel = _find_recorded_channels(cohort)
    # Channels that a subject lacks hold zeros, which lower the root mean square. This term undoes that.
    correction = np.log(has_channel.mean(1, keepdims=True)) / 2
    yield Confound(AMPLITUDE, _extract_per_subject(cohort, LogAmplitude) - correction)

    unfiltered = _prepare_unfiltered(cohort)
    if unfiltered.sfreq / 2 > OUT_OF_BAND_HZ + 1:
        spectra = _extract_per_subject(unfiltered, partial(LogSpectrum, fmin=OUT_OF_BAND_HZ, fmax=None))
        if not has_channel.all():
            by_channel = spectra.reshape(*has_channel.shape, -1)
            spectra = by_channel.mean(1, where=has_channel[..., None])
        yield Confound(OUT_OF_BAND_POWER, spectra)


def extract_table_confounds(cohort: Cohort, skipped: Collection[str] = ()) -> Iterator[Confound]:
    """Extract the inputs of the baselines that use one column of the participants table.

    Args:
        cohort: The preprocessed segments and their table.
        skipped: Columns to ignore.

    Yields:
        Each covariate that varies between subjects, as numbers or one-hot encoded.
    """
    subjects = cohort.table.unique("subject", keep="first").sort("subject")
    for name in cohort.covariates:
        if name not in ("role", *skipped) and subjects[name].drop_nulls().n_unique() > 1:
            yield Confound("recording date" if name == "date" else name, _encode_column(subjects[name]))


def predict_from_confound(confound: Confound, cohort: Cohort, splits: Sequence[Split]) -> pl.DataFrame:
    """Cross-validate a logistic regression on one baseline's standardised inputs.

    Args:
        confound: The inputs.
        cohort: The data, with two groups.
        splits: The run's splits.

    Returns:
        A predictions table with a row per split and test subject.
    """
    subject_index, labels = index_groups(cohort.subjects, cohort.labels)
    names = np.unique(cohort.subjects)
    tables = []
    for split in splits:
        train = np.unique(subject_index[split.train])
        test = np.unique(subject_index[split.test])
        probabilities = fit_predict_linear(
            cohort, confound.values[train], labels[train], confound.values[test]
        )
        table = pl.DataFrame(
            {
                "subject": names[test].tolist(),
                "segment": test,
                "label": labels[test],
                "probability": probabilities,
            }
        )
        tables.append(table.with_columns(repeat=split.repeat, fold=split.fold))
    return pl.concat(tables)


def _extract_per_subject(cohort: Cohort, frontend: Callable[..., nn.Module]) -> np.ndarray:
    """Average a front-end's features over each subject's segments."""
    return average_by_group(extract_features(frontend, cohort), cohort.subjects)[0]


def _find_recorded_channels(cohort: Cohort) -> np.ndarray:
    """Return which channels each subject has, ``(subject, channel)``. Pooled cohorts can mix montages."""
    first_rows = np.unique(cohort.subjects, return_index=True)[1]
    channels = np.arange(len(cohort.channels))
    return np.array([np.isin(channels, get_recorded_channels(cohort, row)) for row in first_rows])


def _prepare_unfiltered(cohort: Cohort) -> Cohort:
    """Prepare the cohort's subjects again, without low-pass filtering and cleaning.

    The test of high-frequency power needs this. A low-pass filter attenuates a group difference above its
    cutoff, but does not remove it, so a model can still use it.
    """
    settings = cohort.preprocessing
    if not (cohort.dataset and settings and (settings.lowpass or settings.sfreq or settings.line_noise)):
        return cohort
    settings = replace(
        settings,
        channels=cohort.channels if _find_recorded_channels(cohort).all() else settings.channels,
        sfreq=settings.sfreq if cohort.sfreq >= 128 else None,
        lowpass=None,
        line_noise=None,
        ica=False,
        autoreject=False,
        find_bad_channels=False,
        reject=None,
        reject_flat=None,
    )
    unfiltered = prepare(cohort.dataset, settings)
    kept = np.flatnonzero(np.isin(unfiltered.subjects, cohort.subjects))
    if len(kept) == len(unfiltered):
        return unfiltered
    return unfiltered.with_signals(unfiltered.signals[kept], kept)


def _encode_column(column: pl.Series) -> np.ndarray:
    """Encode a column as ``(subject, 1)`` if it holds numbers, and otherwise one-hot."""
    cells = column.cast(pl.String).to_list()
    numbers = [np.nan if cell is None else parse_number(cell) for cell in cells]
    if None not in numbers and column.name != "site":
        values = np.array(numbers, float)[:, None]
        return np.where(np.abs(values) < 1e100, values, np.nan)
    categories = np.array(list(dict.fromkeys(cells)), object)
    return (np.array(cells, object)[:, None] == categories).astype(float)
