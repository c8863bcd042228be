"""Implements ``szdl finalize``: fits a run's model on all subjects, and writes a folder to hand over."""

import shutil
import tempfile
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from szdl.data.cohort import Cohort
from szdl.errors import SzdlError, first_line
from szdl.evaluation.inference import final_model
from szdl.evaluation.runs.crossval import compute_class_priors
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Split
from szdl.files import read_json, write_json, write_text
from szdl.models.base import Model, load_model
from szdl.models.families.own_estimator import OwnEstimator
from szdl.output_folder import require_empty_folder, write_new_folder
from szdl.reporting.model_card import compose_model_card
from szdl.reporting.prose import get_class_name, shorten_path

# The attributes in which nearest neighbours and kernel machines keep training rows.
_EXAMPLE_ATTRIBUTES = {"_fit_X", "support_vectors_", "vectors_", "rows_"}
# What replaces the settings of ``start_from`` that name subjects and paths. Only fitting reads them.
_BLANK_EARLIER_RUN = {"run": "an earlier run", "seen": {}, "leaked": [], "remarks": []}


def finalize(
    run: Run,
    output: str | PathLike,
    *,
    data_root: str | None = None,
    allow_training_examples: bool = False,
    on_start: Callable[[], None] | None = None,
) -> Path:
    """Fit a run's model on all subjects, and write it with a model card.

    Args:
        run: A complete run.
        output: A new or empty folder.
        data_root: The folder that now holds the run's data, if they have moved.
        allow_training_examples: Whether to accept a model that stores training examples.
        on_start: Called once the checks have passed, before the fit.

    Returns:
        The absolute path of the folder.
    """
    _require_complete_real_run(run)
    folder = require_empty_folder(output)
    # A fold's model shows this before any time is spent. Tuning may choose otherwise for the final one.
    _check_stored_examples(next(run.fold_models()), run, allow_training_examples)
    cohort, model = run.cohort(data_root), run.model
    if on_start:
        on_start()

    rows = np.arange(len(cohort))
    if run.protocol.balance:  # The test subjects' scores come from models that were trained on equal groups.
        first_split = run.splits[0]
        rows = np.union1d(first_split.train, first_split.test)
    model.prepare(cohort)
    with tempfile.TemporaryDirectory() as workspace:
        model.fit(cohort, rows, seed=run.record["seed"], workspace=Path(workspace))

    with write_new_folder(output) as scratch:
        saved = _save_model(model, cohort, scratch / final_model.MODEL_FOLDER, run.trusted)
        stores_examples = _check_stored_examples(saved, run, allow_training_examples)
        fold_dirs = final_model.select_decision_folds(run)
        for number, fold_dir in enumerate(fold_dirs, 1):
            copy = shutil.copytree(fold_dir / "model", scratch / final_model.FOLD_MODELS_FOLDER / str(number))
            _remove_identifiers_from_files(copy)
            stores_examples |= _check_stored_examples(
                run.fold_model(fold_dir.name), run, allow_training_examples
            )
        priors = []
        if cohort.target.has_groups:
            priors = compute_class_priors(model, cohort, Split(0, 0, rows, rows[:0]))
        record = final_model.make_final_record(run, _remove_identifiers(run.record["model"]), priors)
        write_json(scratch / final_model.RECORD_FILE, record | {"stores_training_examples": stores_examples})
        arrays = final_model.make_reference_arrays(run, len(fold_dirs))
        np.savez_compressed(scratch / final_model.REFERENCE_FILE, allow_pickle=False, **arrays)
        card = compose_model_card(run, saved, len(set(cohort.subjects[rows])), stores_examples)
        write_text(scratch / "model_card.md", card)
    return folder


def _require_complete_real_run(run: Run) -> None:
    if run.is_debug:
        raise SzdlError(f"{run.folder} is a debugging run. Train without debug=, and finalize that run.")
    if not (run.metrics["complete"] and run.is_complete):
        raise SzdlError(
            f"{run.folder} has only {len(run.finished)} of its {len(run.record['splits'])} folds, and a "
            "final model needs the scores of all. Train the others, and join them with szdl collect."
        )


def _save_model(model: Model, cohort: Cohort, folder: Path, trusted: bool) -> Model:
    """Save a model without subject IDs and local paths, check that it loads, and return the loaded copy."""
    model.save(folder)
    _remove_identifiers_from_files(folder)
    try:
        saved = load_model(folder, trusted=trusted)
    except SzdlError as error:
        raise SzdlError(
            f"The final model cannot be opened without files of this computer ({first_line(error)}). "
            "Use szdl predict with the run instead."
        ) from error
    rows = np.flatnonzero(cohort.subjects == cohort.subjects[0])
    if not np.isfinite(saved.predict(cohort, rows)).all():
        raise SzdlError(
            "The final model gives NaN predictions, which usually means that training diverged. "
            "Train a run with a lower model.learning_rate, and finalize that."
        )
    return saved


def _remove_identifiers_from_files(folder: Path) -> None:
    for path in folder.rglob("model.json"):
        write_json(path, _remove_identifiers(read_json(path)))


def _remove_identifiers(spec: Any) -> Any:
    """Copy a model's spec without the subject IDs that ``start_from`` stored, and shorten paths to names."""
    if isinstance(spec, list):
        return [_remove_identifiers(item) for item in spec]
    if not isinstance(spec, dict):
        return shorten_path(spec) if isinstance(spec, str) else spec
    if "pickled" in spec:
        return spec
    blanks = _BLANK_EARLIER_RUN if get_class_name(spec) == "Continued" else {}
    return {key: _remove_identifiers(value) for key, value in (spec | blanks).items()}


def _check_stored_examples(model: Model, run: Run, are_allowed: bool) -> bool:
    """Return whether a fitted model stores training examples. If so, raise unless ``are_allowed``."""
    stores_examples = _holds_examples(model, set())
    if stores_examples and not are_allowed:
        raise SzdlError(
            f"The model {run.record['name']} stores training examples, as nearest neighbours and kernel "
            "machines do, or is your own estimator, which may. Its folder would hold the features and labels "
            "of individual subjects. To accept that, pass --allow-training-examples (in Python, "
            "allow_training_examples=True). Otherwise choose a model such as invariant."
        )
    return stores_examples


def _holds_examples(value: Any, visited: set[int]) -> bool:
    """Tell whether a fitted model, or an estimator in it, keeps examples such as support vectors."""
    if id(value) in visited:
        return False
    visited.add(id(value))
    if isinstance(value, OwnEstimator):
        return hasattr(value, "estimator")
    if isinstance(value, Model) or hasattr(value, "get_params"):
        if not _EXAMPLE_ATTRIBUTES.isdisjoint(vars(value)):
            return True
        value = vars(value)
    if isinstance(value, dict):
        value = list(value.values())
    return isinstance(value, list | tuple) and any(_holds_examples(part, visited) for part in value)
