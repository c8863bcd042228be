"""Applies a run's fold models to new recordings."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.cohorts.one_table import expand_recordings
from szdl.data.readers.base import ReadOptions
from szdl.errors import SzdlError
from szdl.evaluation.inference.advice import adapt_advice_to_predict, name_flags
from szdl.evaluation.inference.conformal import HeldOutPredictions
from szdl.evaluation.inference.distribution_shift import compare_with_training
from szdl.evaluation.inference.final_model import FinalModel, fill_final_prediction, open_run_or_final_model
from szdl.evaluation.inference.new_recording import list_sources, name_source, prepare_new_recording
from szdl.evaluation.inference.prediction import FOLD_AGGREGATORS
from szdl.evaluation.inference.prediction import UNDECIDED as UNDECIDED
from szdl.evaluation.inference.prediction import Prediction as Prediction
from szdl.evaluation.inference.sources import expand_folders
from szdl.evaluation.runs.run import Run
from szdl.files import read_json
from szdl.models.base import Model
from szdl.notices import Notice, as_notice
from szdl.progress import track

_RUN_LEAKS = Notice(
    "run_leaks",
    "warning",
    "The run leaks test subjects into training, so it has no held-out subjects to base a decision on.",
)
_RELATIVE_TO_BATCH = Notice(
    "relative_to_batch",
    "warning",
    "This model standardises features within each site, so the result is relative to this batch of "
    "recordings, whose proportion of patients is unknown. Pass --reference with other recordings from the "
    "same site, or --site with the name of a training site.",
)
# Recordings are gathered up to this size before the fold models are loaded for them, one model at a time.
_MAX_BATCH_BYTES = 2**30

Batch = list[tuple[Prediction, Cohort]]


def predict(
    run: Run | str | Path,
    files: Any,
    *,
    rate: float | None = None,
    unit: str | None = None,
    columns: list[str] | None = None,
    coverage: float = 0.9,
    variable: str | None = None,
    time_column: str | None = None,
    keep_constant: bool = False,
    prevalence: float | None = None,
    reference: Any = None,
    site: str | None = None,
    encoding: str | None = None,
) -> list[Prediction]:
    """Preprocess new recordings as a run did its own, and apply its fold models to them.

    Args:
        run: A finished run or a final model, or its folder.
        files: A path, an MNE ``Raw`` or ``Epochs``, or an array ``(channel, time)``; or a list of them.
            A folder stands for the recordings in it.
        rate: The sampling rate in Hz, for recordings that do not state it.
        unit: ``V``, ``mV`` or ``uV``, for recordings that state no unit or a wrong one.
        columns: The channel names, for recordings that have none.
        coverage: The fraction of each group that should get either the correct decision or ``undecided``.
            This holds for new subjects who are like the training subjects. In regression, the fraction whose
            true value lies in the interval.
        variable: The array of a MATLAB file that holds the signal, if more than one could.
        time_column: The column of a table that holds the time, or ``none`` to rely on ``rate``.
        keep_constant: Whether to keep the times at which every channel is constant, such as padding.
        prevalence: The proportion of patients that the probabilities should assume. By default it is the
            one that the models assumed in training.
        reference: For a model with ``per_site=true``, recordings from the same site as ``files``, with a
            proportion of patients like that in training.
        site: For such a model, the name of the training site from which ``files`` come, instead of
            ``reference``.
        encoding: The code page of text files that are not Unicode, such as ``cp1251``.

    Returns:
        A prediction for each recording, in order. One that could not be used has an ``error``.
    """
    run = run if isinstance(run, Run) else open_run_or_final_model(run)
    model, target = run.model, run.design.target
    held_out = run.held_out if isinstance(run, FinalModel) else HeldOutPredictions.from_table(run.predictions)
    priors = _read_training_priors(run, model)
    aggregator = FOLD_AGGREGATORS[target.kind](target, held_out, coverage, priors, prevalence)
    options = ReadOptions(
        rate, unit, columns, encoding, variable=variable, time_column=time_column, keep_constant=keep_constant
    )
    files, reference = (
        None if given is None else expand_folders(list_sources(given), options, run.record["dataset"] or {})
        for given in (files, reference)
    )
    sources, reference_sources = _name_sources(run, files, encoding), _name_sources(run, reference, encoding)
    if (reference_sources and site) or ((reference_sources or site) and not model.adapts_to_sites):
        raise SzdlError(
            "--reference and --site apply only to a run with model.per_site=true, and only one of them can "
            "be given."
        )
    reference_cohorts = [
        prepare_new_recording(run, source, options, index)
        for index, (_, source) in enumerate(reference_sources)
    ]
    # Without a reference or a site, the new recordings are standardised together, so they form one batch.
    is_relative_to_batch = model.adapts_to_sites and not (reference_cohorts or site)
    max_bytes = np.inf if is_relative_to_batch else _MAX_BATCH_BYTES
    pending = [(Prediction(name), source) for name, source in sources]
    for batch in _prepare_batches(run, model, pending, options, max_bytes):
        batch_outputs = _apply_fold_models(run, batch, reference_cohorts, site)
        for (prediction, cohort), fold_outputs in zip(batch, batch_outputs, strict=True):
            if prediction.error:
                continue
            if not np.isfinite(fold_outputs).all():
                prediction.error = (
                    f"The models give no finite probability for {prediction.file}. "
                    "Check the recording with szdl inspect."
                )
                continue
            prediction.segments = len(cohort)
            if is_relative_to_batch:
                prediction.reason = _RELATIVE_TO_BATCH
            if isinstance(run, FinalModel):
                fill_final_prediction(prediction, np.array(fold_outputs), aggregator)
            else:
                aggregator.fill_prediction(prediction, np.array(fold_outputs))
            if run.record["leaks"]:
                _withdraw_decision(prediction)
    return [prediction for prediction, _ in pending]


def _name_sources(run: Run, recordings: Any, encoding: str | None) -> list[tuple[str, Any]]:
    """Return ``(name, source)`` for each recording. A table of many subjects gives one pair per subject."""
    subject_column = (run.record["dataset"] or {}).get("subject_column")
    sources = [] if recordings is None else list_sources(recordings)
    return [
        (name if isinstance(source, str | Path) else name_source(source, index), source)
        for index, (name, source) in enumerate(expand_recordings(sources, subject_column, encoding))
    ]


def _withdraw_decision(prediction: Prediction) -> None:
    """Remove the decision and the interval, which are not valid for a run that leaks."""
    prediction.reason = _RUN_LEAKS
    prediction.low = prediction.high = None
    if prediction.call:
        prediction.call = UNDECIDED


def _read_training_priors(run: Run, model: Model) -> np.ndarray:
    """Return the class priors that the models' probabilities assume, or an empty array for regression."""
    if isinstance(run, FinalModel):
        return np.array(run.record["assumed_shares"])
    folds = [read_json(fold / "fold.json") for fold in run.finished]
    if not run.design.target.has_groups:
        return np.zeros(0)
    if all("assumed_shares" in fold for fold in folds):
        return np.mean([fold["assumed_shares"] for fold in folds], 0)
    # Formats 1 and 2 did not record the proportions, but their overview has every subject's label.
    counts = np.bincount(run.overview["top_labels"])
    if run.splitter.needs_second_cohort:
        counts = counts - np.bincount(run.predictions.unique("subject")["label"], minlength=2)
    return np.full(2, 0.5) if model.balances_groups else counts / counts.sum()


def _prepare_batches(
    run: Run, model: Model, pending: list[tuple[Prediction, Any]], options: ReadOptions, max_bytes: float
) -> Iterator[Batch]:
    """Preprocess the recordings and yield them in batches. One that fails gets an error and is skipped."""
    batch = []
    for index, (prediction, source) in enumerate(track(pending, "Recordings")):
        try:
            cohort = prepare_new_recording(run, source, options, index)
        except (SzdlError, OSError) as error:
            prediction.error = adapt_advice_to_predict(str(error), run.record["cohort"]["channels"])
            continue
        prediction.warnings = [
            *(note.replace_fields(text=name_flags(note)) for note in map(as_notice, cohort.notes)),
            *(as_notice(caveat, "model_caveat") for caveat in model.caveats),
        ]
        compare_with_training(prediction, cohort, run, model.invariances)
        batch.append((prediction, cohort))
        if sum(cohort.signals.nbytes for _, cohort in batch) > max_bytes:
            yield batch
            batch = []
    if batch:
        yield batch


def _apply_fold_models(
    run: Run, batch: Batch, reference: list[Cohort], site: str | None
) -> list[list[np.ndarray]]:
    """Return, for each recording, each fold model's output averaged over the recording's segments."""
    batch_outputs: list[list[np.ndarray]] = [[] for _ in batch]
    for model in run.fold_models():
        if site:
            model.use_training_site(site)
        else:
            model.adapt_to_site(reference or [cohort for _, cohort in batch])
        for fold_outputs, (prediction, cohort) in zip(batch_outputs, batch, strict=True):
            try:
                fold_outputs.append(model.predict(cohort, np.arange(len(cohort))).mean(0))
            except SzdlError as error:
                prediction.error = str(error)
    return batch_outputs
