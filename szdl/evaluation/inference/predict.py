"""Applying a run's fold models to new recordings."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.cohorts.one_table import named_recordings
from szdl.data.readers.base import ReadOptions
from szdl.errors import SzdlError
from szdl.evaluation.inference.calls import HeldOut
from szdl.evaluation.inference.familiarity import compare_with_training
from szdl.evaluation.inference.new_recording import incoming, name_of, sources_of
from szdl.evaluation.inference.prediction import JUDGES
from szdl.evaluation.inference.prediction import UNDECIDED as UNDECIDED
from szdl.evaluation.inference.prediction import Prediction as Prediction
from szdl.evaluation.runs.run import Run
from szdl.files import read_json
from szdl.models.base import Model
from szdl.progress import track

_LEAKS = "the run leaks, so it has no held-out subjects to base a call on"
_OWN_BATCH = (
    "this model standardises each site by its own recordings, so the result is relative to this batch, "
    "whose mix of groups is unknown; give --reference with recordings of that site, or --site for a site of "
    "the training"
)
# Recordings are gathered up to this size before the fold models are loaded for them, one at a time.
_GROUP_BYTES = 2**30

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
) -> list[Prediction]:
    """A prediction for each path, Raw, Epochs or array, after the run's own preprocessing.

    See ``ReadOptions`` for the arguments that are not listed.

    Args:
        coverage: of new subjects like those of training, this share of each group does not get the wrong
            call, or has its number within the interval.
        prevalence: the share of patients that probabilities assume, in place of the training's.
        reference, site: for a ``per_site`` model, recordings of the files' site with a mix of groups like
            that in training; or the name of the training site that they come from.
    """
    run = run if isinstance(run, Run) else Run(Path(run))
    model, target = run.model, run.design.target
    judge = JUDGES[target.kind](
        target, HeldOut.of(run.predictions), coverage, _shares(run, model), prevalence
    )
    options = ReadOptions(
        rate, unit, columns, variable=variable, time_column=time_column, keep_constant=keep_constant
    )
    column = (run.record["dataset"] or {}).get("subject_column")
    named, references = (
        named_recordings([] if own is None else sources_of(own), column) for own in (files, reference)
    )
    if (references or site) and (not model.meets_sites or (references and site)):
        raise SzdlError(
            "--reference and --site are for a run with model.per_site=true, which takes one of them."
        )
    known = [incoming(run, source, options, index) for index, (_, source) in enumerate(references)]
    own_batch = model.meets_sites and not (known or site)
    wanted = [
        (Prediction(name if isinstance(source, str | Path) else name_of(source, index)), source)
        for index, (name, source) in enumerate(named)
    ]
    for batch in _batches(run, model, wanted, options, np.inf if own_batch else _GROUP_BYTES):
        for (result, cohort), by_model in zip(batch, _outputs(run, batch, known, site), strict=True):
            if not result.error and not np.isfinite(by_model).all():
                result.error = (
                    f"The models give no finite probability for {result.file}. Look at it with szdl inspect."
                )
            if not result.error:
                result.segments = len(cohort)
                result.reason = _OWN_BATCH if own_batch else result.reason
                judge(result, np.array(by_model))
                if run.record["leaks"]:
                    result.reason, result.call, result.low, result.high = (
                        _LEAKS,
                        result.call and UNDECIDED,
                        None,
                        None,
                    )
    return [result for result, _ in wanted]


def _shares(run: Run, model: Model) -> np.ndarray:
    """Of each group, as the probabilities assume them. Formats 1 and 2 did not record that."""
    folds = [read_json(fold / "fold.json") for fold in run.finished]
    if not run.design.target.has_groups:
        return np.zeros(0)
    if all("assumed_shares" in fold for fold in folds):
        return np.mean([fold["assumed_shares"] for fold in folds], 0)
    # A second cohort's share of patients is not that of training, which only the overview still has.
    labels = run.overview["top_labels"]
    if run.protocol.name == "transfer":
        counts = np.bincount(labels) - np.bincount(run.predictions.unique("subject")["label"], minlength=2)
    else:
        counts = np.bincount(labels)
    return np.full(2, 0.5) if model.balances_groups else counts / counts.sum()


def _outputs(run: Run, batch: Batch, reference: list[Cohort], site: str | None) -> list[list[np.ndarray]]:
    """For each recording, each fold model's mean over its segments."""
    outputs: list[list[np.ndarray]] = [[] for _ in batch]
    for model in run.fold_models():
        if site:
            model.join_site(site)
        else:
            model.meet_site(reference or [cohort for _, cohort in batch])
        for own, (result, cohort) in zip(outputs, batch, strict=True):
            try:
                own.append(model.predict(cohort, np.arange(len(cohort))).mean(0))
            except SzdlError as error:
                result.error = str(error)
    return outputs


def _batches(
    run: Run, model: Model, wanted: list[tuple[Prediction, Any]], options: ReadOptions, most: float
) -> Iterator[Batch]:
    batch = []
    for index, (result, source) in enumerate(track(wanted, "Recordings")):
        try:
            cohort = incoming(run, source, options, index)
        except (SzdlError, OSError) as error:
            result.error = str(error)
            continue
        result.warnings = [*cohort.notes, *(text.rstrip(".") for text in model.caveats)]
        compare_with_training(result, cohort, run, model.ignores)
        batch.append((result, cohort))
        if sum(cohort.signals.nbytes for _, cohort in batch) > most:
            yield batch
            batch = []
    if batch:
        yield batch
