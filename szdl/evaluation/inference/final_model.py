"""The folder that ``szdl finalize`` writes: one model, and the summaries that ``predict`` needs beside it.

    final.json      the format version, the settings, the channels and the cross-validated score
    model/          the model, fitted on all subjects
    fold_models/    for a network, the fold models on which its decisions are based
    reference.npz   the test subjects' sorted scores, and quantiles of the recordings' signal quality
    model_card.md   a description for whoever receives the folder

The folder contains no subject IDs. Apart from the fitted models, it keeps only the subjects' anonymous
cross-validated scores.
"""

import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from szdl.about import DISCLAIMER, __version__
from szdl.design.design import Design
from szdl.design.target import KINDS
from szdl.errors import SzdlError
from szdl.evaluation.inference.conformal import HeldOutPredictions, expand_probabilities
from szdl.evaluation.inference.prediction import UNDECIDED, FoldAggregator, Prediction
from szdl.evaluation.runs.run import Run
from szdl.files import read_json
from szdl.models.base import Model, load_model, require_format
from szdl.notices import Notice

# Raise this when the files change, and keep reading the previous format.
FINAL_FORMAT = 1
RECORD_FILE = "final.json"
REFERENCE_FILE = "reference.npz"
MODEL_FOLDER = "model"
FOLD_MODELS_FOLDER = "fold_models"

# The parts of run.json that ``predict`` reads.
_COHORT_KEYS = (
    "name", "simulated", "channels", "event_start", "sfreq", "n_channels", "n_samples", "segments",
    "subjects", "groups",
)  # fmt: skip
_READ_OPTIONS = (
    "rate", "unit", "columns", "encoding", "variable", "time_column", "keep_constant", "subject_column",
)  # fmt: skip
_LOG_KEYS = ("channels_used", "reference", "segments", "channels_flat")
_FINGERPRINT_LENGTH = 32
_MODELS_DISAGREE = Notice(
    "models_disagree", "info", "The final model and the fold models favour different groups."
)


@dataclass(repr=False)
class FinalModel(Run):
    """A folder that ``szdl finalize`` wrote. ``predict`` takes it in place of a run.

    Attributes:
        record: The content of final.json, whose keys mean what they do in run.json.
    """

    def __post_init__(self) -> None:
        self.folder = Path(self.folder)
        self.record = read_json(self.folder / RECORD_FILE)
        require_format(self.folder, self.record, FINAL_FORMAT)
        if kinds := self.record["cohort"].get("recording_kinds"):
            logs = [kind["log"] | {"recording": ""} for kind in kinds for _ in range(kind["count"])]
            self.record["cohort"]["accounts"] = logs

    @cached_property
    def design(self) -> Design:
        """A design that holds only the target, because a final model stores no subjects."""
        target = KINDS[self.record["target"]["kind"]](tuple(self.record["target"]["names"]))
        return Design(target, pl.DataFrame(schema=dict.fromkeys(["subject", "unit", "site"], pl.String)))

    @cached_property
    def overview(self) -> dict[str, np.ndarray]:
        """The content of reference.npz."""
        path = self.folder / REFERENCE_FILE
        try:
            with np.load(path, allow_pickle=False) as archive:
                return dict(archive)
        except (OSError, ValueError, zipfile.BadZipFile) as error:
            raise SzdlError(f"{path} is missing or damaged. Copy the model's folder again.") from error

    @property
    def held_out(self) -> HeldOutPredictions:
        """The cross-validated scores with which the model's output for a new recording is compared."""
        return restore_held_out(self.overview)

    @property
    def notices(self) -> list[Notice]:
        """The model's caveats. The run's notices are not kept, because they name subjects."""
        return self.model.notices

    def find_earlier_run(self) -> None:
        """Return None: a final model does not depend on the run that ``start_from`` named."""

    def fold_models(self) -> Iterator[Model]:
        """Load the final model, and then any fold models that are kept for its decisions."""
        yield load_model(self.folder / MODEL_FOLDER, trusted=self.trusted)
        for number in range(1, self.held_out.models.max() + 1):
            yield load_model(self.folder / FOLD_MODELS_FOLDER / str(number), trusted=self.trusted)

    @property
    def finished(self) -> list[Path]:
        raise self._refuse()

    @property
    def predictions(self) -> pl.DataFrame:
        raise self._refuse()

    @property
    def manifest(self) -> pl.DataFrame:
        raise self._refuse()

    def cohort(self, root: str | None = None) -> Any:
        raise self._refuse()

    def _read_metrics(self) -> dict[str, Any]:
        return self.record["metrics"]

    def _refuse(self) -> SzdlError:
        return SzdlError(
            f"{self.folder} is a final model, which can only predict: it holds no folds and no data. "
            "Use the run from which it was made."
        )


def fill_final_prediction(prediction: Prediction, outputs: np.ndarray, aggregator: FoldAggregator) -> None:
    """Set a prediction's values from the final model, and its decision or interval from all models.

    Args:
        prediction: The prediction to complete.
        outputs: The mean output of each of ``FinalModel.fold_models``, ``(model,)`` or ``(model, group)``.
        aggregator: The ``FoldAggregator`` that was built from the final model's ``held_out`` scores.
    """
    decided = replace(prediction)
    aggregator.fill_prediction(decided, outputs)
    aggregator.fill_prediction(prediction, np.repeat(outputs[:1], len(outputs), axis=0))
    prediction.call, prediction.reason = decided.call, decided.reason
    prediction.low, prediction.high, prediction.spread = decided.low, decided.high, None
    if prediction.call not in (None, UNDECIDED):
        probabilities = expand_probabilities(outputs)
        if probabilities[0].argmax() != probabilities.mean(0).argmax():
            prediction.call, prediction.reason = UNDECIDED, _MODELS_DISAGREE


def is_final_model(folder: Path) -> bool:
    """Tell whether ``szdl finalize`` wrote a folder."""
    return (folder / RECORD_FILE).is_file() and not (folder / "run.json").exists()


def open_run_or_final_model(folder: str | Path, trusted: bool = False) -> Run:
    """Open either kind of folder that ``predict`` takes."""
    return (FinalModel if is_final_model(Path(folder)) else Run)(Path(folder), trusted=trusted)


def make_final_record(run: Run, model_spec: dict[str, Any], priors: list[float]) -> dict[str, Any]:
    """Select what a final model keeps of a run's record and metrics.

    Args:
        run: A complete run.
        model_spec: The model's spec, without subjects and paths.
        priors: The share of each group that the final model's probabilities assume.

    Returns:
        The content of final.json.
    """
    record, metrics, target = run.record, run.current_metrics, run.design.target
    cohort = {key: record["cohort"][key] for key in _COHORT_KEYS if key in record["cohort"]}
    logs = [
        {key: log[key] for key in _LOG_KEYS if key in log} for log in record["cohort"].get("accounts", [])
    ]
    logs_by_text, counts = {repr(log): log for log in logs}, Counter(map(repr, logs))
    cohort["recording_kinds"] = [
        {"log": logs_by_text[text], "count": counts[text]} for text in sorted(counts)
    ]
    dataset = record["dataset"] or {}
    return {
        "format_version": FINAL_FORMAT,
        "szdl_version": __version__,
        "run_szdl_version": run.version,
        "notice": DISCLAIMER,
        **{key: record[key] for key in ("name", "seed", "protocol", "preprocessing")},
        "leaks": ["The run leaked test subjects into training."] if record["leaks"] else [],
        "target": {"kind": target.kind, "names": list(target.names)},
        "assumed_shares": priors,
        "cohort": cohort,
        "dataset": {key: dataset[key] for key in _READ_OPTIONS if key in dataset},
        "model": model_spec,
        "code": record.get("code", {}),
        "metrics": {
            **{key: metrics[key] for key in ("headline", "n_subjects", "simulated", "leaks")},
            "subject": {key: value for key, value in metrics["subject"].items() if key != "per_fold"},
        },
    }


def select_decision_folds(run: Run) -> list[Path]:
    """Choose the folds whose models a final model keeps for its decisions.

    Two fits of a network differ in the offset and scale of their outputs, so the test subjects' scores do
    not apply to a new fit. Other models, and the linear head of a frozen network, vary far less.

    Args:
        run: A complete run.

    Returns:
        For a trained network, the folders of the first repeat's folds, or of all splits of a hold-out. For
        other models, and for a run that leaks, an empty list.
    """
    from szdl.models.training.frozen import SHARED  # It imports torch, which opening a folder does not need.

    if run.model.trainer_arguments is None or (run.folder / SHARED).exists() or run.record["leaks"]:
        return []
    if run.splitter.is_single_split:
        return run.finished
    return run.finished[: len(run.finished) // run.protocol.repeats]


def make_reference_arrays(run: Run, n_fold_models: int) -> dict[str, np.ndarray]:
    """Reduce a run's predictions and overview to the arrays of reference.npz.

    Values of individual recordings are not kept. They are replaced by a few synthetic rows that have the same
    summary statistics, which is all that ``predict`` uses.

    Args:
        run: A complete run.
        n_fold_models: The number of folds that ``select_decision_folds`` chose.

    Returns:
        The arrays by name.
    """
    overview, held_out = run.overview, HeldOutPredictions.from_table(run.predictions)
    if n_fold_models:  # They follow the final model, which has the index 0.
        held_out = HeldOutPredictions(
            *(array[held_out.models < n_fold_models] for array in astuple(held_out))
        )
        held_out.models += 1
    else:
        held_out.models = np.zeros_like(held_out.models)
    median, deviation = np.median(overview["band_powers"], 0), overview["band_powers"].std(0)
    arrays = {
        **summarize_held_out(held_out, run.design.target.has_groups),
        "band_powers": np.array([median - deviation, median + deviation]),
        # Fingerprints would reveal whether a given recording was in the study.
        "fingerprints": np.zeros((0, _FINGERPRINT_LENGTH), np.float32),
    }
    if "traits" in overview:
        traits = np.where(np.isfinite(overview["traits"]), overview["traits"], np.nan)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A measure can be all NaN.
            quartiles = np.nanquantile(traits, np.linspace(0, 1, 5), axis=0)
        quartiles[:, np.isfinite(traits).sum(0) < 2] = np.nan
        arrays |= {"traits": quartiles, "trait_names": overview["trait_names"]}
    return arrays


def summarize_held_out(held_out: HeldOutPredictions, has_groups: bool) -> dict[str, np.ndarray]:
    """Reduce the test predictions to anonymous conformal scores, sorted to hide the subjects' order.

    Args:
        held_out: A run's predictions for its test subjects.
        has_groups: Whether the task is classification.

    Returns:
        ``scores``: each prediction's probability of the true group, or its absolute error, ``(row,)``.
        ``score_groups``: that group, or 0 in regression. ``score_models``: the index of the fold model that
        made it. ``group_sizes``: the number of subjects in each group, ``(group,)``.
    """
    if has_groups:
        groups, sizes = held_out.labels, held_out.group_sizes
        scores = expand_probabilities(held_out.outputs)[np.arange(len(groups)), groups]
    else:
        groups, sizes = np.zeros(len(held_out.labels), int), [len(set(held_out.subjects))]
        scores = np.abs(held_out.labels - held_out.outputs)
    order = np.lexsort((scores, groups))
    return {
        "scores": scores[order],
        "score_groups": groups[order],
        "score_models": held_out.models[order],
        "group_sizes": np.array(sizes),
    }


def restore_held_out(arrays: dict[str, np.ndarray]) -> HeldOutPredictions:
    """Rebuild ``HeldOutPredictions`` from the arrays of ``summarize_held_out``, with dummy subject IDs."""
    scores, groups, sizes = arrays["scores"], arrays["score_groups"], arrays["group_sizes"]
    outputs = scores if len(sizes) == 1 else np.repeat(scores[:, None], len(sizes), axis=1)
    # Each group's rows are consecutive, and with repeats there are more of them than subjects.
    subjects = np.arange(len(scores)) % sizes[groups]
    return HeldOutPredictions(arrays["score_models"], subjects, groups, outputs)
