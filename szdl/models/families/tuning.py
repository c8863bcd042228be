"""``tune.*``: chooses any model's settings on validation subjects, within each fold's training subjects."""

import gc
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.data.store.cache import digest
from szdl.design.folds import average_by_group, split_training_rows
from szdl.errors import SzdlError, first_line, is_out_of_memory
from szdl.files import read_json, write_json
from szdl.models.base import Model, load_model
from szdl.models.families.search import Evaluation, SearchTrial, Space, count_trials, run_search
from szdl.models.families.wrapper import SingleModelWrapper
from szdl.nested_settings import replace_nested
from szdl.notices import Notice, Severity, collect_notices, notify
from szdl.specs import AS_DATA, TARGET

if TYPE_CHECKING:
    from torch import nn

TRIALS_FILE = "tuning.json"
DEFAULT_INNER_FOLDS = 5
# With inner_folds=1, one of this many folds is the validation set.
HOLDOUT_FOLDS = 4
# What a fit raises when it diverges, runs out of memory, or gets an impossible combination of settings.
_TRIAL_ERRORS = (ValueError, RuntimeError, ArithmeticError, MemoryError)
_TRIALS_FAILED = Notice(
    "tuning_trials_failed",
    "warning",
    "Some tuning trials failed, so the settings were chosen among the others. tuning.csv gives the causes.",
)


@dataclass(kw_only=True)
class Tuned(SingleModelWrapper):
    """A model whose every fit searches for its settings, and then trains the best on all training subjects.

    Args:
        model: The model. Its own values of the tuned settings are not used.
        space: For each key, such as ``model.learning_rate``, a list of values, or a range as a dict with
            ``low`` and ``high``, and optionally the switches ``log`` and ``integer``.
        trials: The number of trials. None tries all combinations if every key has a list, and 20 if any key
            has a range.
        inner_folds: The number of validation folds. 1 holds out a quarter of the training subjects.
        prune: Whether to stop the weaker trials early. It becomes False for a model that is no network, and
            if the length of training is tuned.
        effects: The settings that a tuned key changes, for keys such as ``fmax`` that do not simply set the
            model's setting of the same name. For a key with a range, it lists the dotted paths in ``model``
            that receive the value. For a key with a list, it holds one ``{path: new value}`` dict for each
            listed value.

    Attributes:
        history: After ``fit``, one row of tuning.csv for each trial.
    """

    model: Model
    space: Space = field(metadata=AS_DATA)
    trials: int | None = None
    inner_folds: int = DEFAULT_INNER_FOLDS
    prune: bool = True
    effects: dict[str, list[Any]] = field(default_factory=dict, metadata=AS_DATA)

    # Not a setting. ``Continued`` sets it to a function that loads earlier weights into the new network.
    initialize_network = None

    def __post_init__(self) -> None:
        for name, count in [("trials", self.trials), ("inner_folds", self.inner_folds)]:
            if count is not None and not (type(count) is int and count > 0):
                raise SzdlError(f"tune.{name}={count} must be a whole number above 0.")
        if not isinstance(self.prune, bool):
            raise SzdlError(f"tune.prune={self.prune} must be true or false.")
        tunes_length = any(key.endswith((".max_epochs", ".max_steps")) for key in self.space)
        self.prune = self.prune and trains_one_network(self.model) and not tunes_length

    # The model with other settings

    def get_settings(self, point: Mapping[str, Any]) -> dict[str, Any]:
        """Return the value of each tuned key at a point of the search space (see ``SearchTrial``)."""
        return {
            key: point[key] if isinstance(values, dict) else values[point[key]]
            for key, values in self.space.items()
        }

    def build_variant(self, point: Mapping[str, Any]) -> Model:
        """Build an unfitted model with the settings at a point of the search space."""
        changes = {}
        for key, value in self.get_settings(point).items():
            if key not in self.effects:
                changes[key.removeprefix("model.")] = value
            elif isinstance(self.space[key], dict):
                changes |= dict.fromkeys(self.effects[key], value)
            else:
                changes |= self.effects[key][point[key]]
        variant = replace_nested(self.model, changes, build_specs=True)
        if self.initialize_network:
            variant.initialize_network = self.initialize_network
        return variant

    @cached_property
    def _variants(self) -> list[Model]:
        """Unfitted models that together cover every listed value, and both ends of every range.

        One key is varied at a time, while the others keep their first value.
        """
        options = {
            key: [values["low"], values["high"]] if isinstance(values, dict) else range(len(values))
            for key, values in self.space.items()
        }
        first = {key: values[0] for key, values in options.items()}
        others = [first | {key: value} for key, values in options.items() for value in values[1:]]
        return [self.build_variant(point) for point in [first, *others]]

    @property
    def wrapped_models(self) -> list[Model]:
        """Copies of ``model`` with the tuned values filled in, so that checks cover every value."""
        return self._variants

    def check(self) -> None:
        with suppress(SzdlError):  # It may record a digest of its weights, which the identity must include.
            self.model.check()
        super().check()

    def prepare(self, cohort: Cohort) -> None:
        for variant in self._variants:
            try:
                variant.prepare(cohort)
            except _TRIAL_ERRORS as error:
                if not is_out_of_memory(error):  # Its trials will record that.
                    raise

    # Searching and refitting

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        self.fitted_target = cohort.target
        with tempfile.TemporaryDirectory() as temporary_dir:
            runner = _TrialRunner(self, cohort, rows, seed, workspace or Path(temporary_dir))
            n_trials = count_trials(self.space, self.trials)
            ranked = run_search(
                self.space, n_trials, runner.evaluate, runner.discard, prune=self.prune, seed=seed
            )
            winner, self.fitted = runner.refit_best(ranked)
        self.curve = self.fitted.curve
        self.chosen = {**self.fitted.chosen, **self.get_settings(winner.point)}
        self.history = [
            self._make_row(trial, is_chosen=trial is winner)
            for trial in sorted(ranked, key=lambda trial: trial.number)
        ]
        if ranked[-1].state == "failed" or winner is not ranked[0]:
            notify(_TRIALS_FAILED)
        for key in _find_keys_without_effect(ranked):
            text = (
                f"In at least one fold, trials that differ only in {key} gave identical predictions. "
                "Check that the model uses this setting."
            )
            # Trees and neighbours can agree by coincidence, but networks cannot.
            severity: Severity = "warning" if trains_one_network(self.model) else "info"
            notify(Notice("tuning_without_effect", severity, text))

    def _make_row(self, trial: SearchTrial, is_chosen: bool) -> dict[str, Any]:
        evaluation = trial.evaluations[-1]
        return {
            "trial": trial.number,
            **self.get_settings(trial.point),
            "validation_score": evaluation.score,
            "validation_loss": evaluation.loss,
            "state": trial.state,
            "epochs": evaluation.epochs,
            "chosen": is_chosen,
            "cause": evaluation.cause,
        }

    # The fitted model

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        return self.fitted.predict(cohort, rows)

    def write_state(self, folder: Path) -> None:
        self.fitted.save(folder / "tuned")
        write_json(folder / TRIALS_FILE, self.history)

    def read_state(self, folder: Path, trusted: bool) -> None:
        self.fitted = load_model(folder / "tuned", trusted=trusted)
        self.history = read_json(folder / TRIALS_FILE)

    def to_torch_module(self) -> "nn.Module | None":
        return self.fitted.to_torch_module()

    def count_parameters(self) -> int | None:
        return self.fitted.count_parameters()

    @property
    def _representative(self) -> Model:
        """The fitted model, or before ``fit`` the one with the first value of each key."""
        return getattr(self, "fitted", None) or self._variants[0]

    @property
    def balances_groups(self) -> bool:
        return self._representative.balances_groups

    @property
    def accepts_initial_weights(self) -> bool:
        return self.model.accepts_initial_weights

    @property
    def uses_bags(self) -> bool:
        return self.model.uses_bags

    def build_transform(self, cohort: Cohort) -> "nn.Module | None":
        return self._representative.build_transform(cohort)

    def compute_named_features(self, cohort: Cohort) -> tuple[np.ndarray, list[str]] | None:
        """Return the hand-crafted features and their names, if only ``classifier.*`` settings are tuned.

        Otherwise the folds may use different features, and the result is None.
        """
        keeps_features = all(key.removeprefix("model.").startswith("classifier.") for key in self.space)
        return self._representative.compute_named_features(cohort) if keeps_features else None


def trains_one_network(model: Model) -> bool:
    """Return whether a model's fit is one run of a Lightning Trainer, which can be paused and resumed."""
    return isinstance(getattr(model, "trainer", None), dict)


class _TrialRunner:
    """Fits and scores the trials of one search, and records each result so that the search can resume."""

    def __init__(self, tuned: Tuned, cohort: Cohort, rows: np.ndarray, seed: int, workspace: Path) -> None:
        self.tuned = tuned
        self.cohort = cohort
        self.rows = rows
        self.seed = seed
        self.workspace = workspace
        n_folds = tuned.inner_folds if tuned.inner_folds > 1 else HOLDOUT_FOLDS
        self.folds = split_training_rows(cohort, rows, n_folds, seed)[: tuned.inner_folds]
        self.journal_path = workspace / "tuning" / "journal.json"
        self.journal: dict[str, Any] = read_json(self.journal_path) if self.journal_path.exists() else {}

    def evaluate(self, trial: SearchTrial, share: float) -> Evaluation:
        """Score a trial after a share of its epochs, unless the same settings have been scored before."""
        entry = f"{sorted(trial.point.items())} {share}"
        if entry not in self.journal:
            self._record(entry, self._run_guarded(lambda: self._validate(trial, share)))
        return Evaluation(**self.journal[entry])

    def discard(self, trial: SearchTrial) -> None:
        """Delete a trial's checkpoints."""
        shutil.rmtree(self._get_folder(trial), ignore_errors=True)

    def refit_best(self, ranked: list[SearchTrial]) -> tuple[SearchTrial, Model]:
        """Train the best trial's settings on all training subjects. If that fails, the next best are used."""
        fitted = []

        def refit(trial: SearchTrial) -> Evaluation:
            model = self.tuned.build_variant(trial.point)
            # In the fold's own workspace this is the main fit, whose curve goes to the loggers.
            model.fit(self.cohort, self.rows, seed=self.seed, workspace=self.workspace)
            fitted.append(model)
            return Evaluation()

        for trial in [trial for trial in ranked if trial.state != "failed"]:
            entry = f"refit {trial.number}"
            if entry not in self.journal:
                outcome = self._run_guarded(lambda: refit(trial))  # noqa: B023
                if not outcome.cause:
                    return trial, fitted[0]
                (self.workspace / "last.ckpt").unlink(missing_ok=True)
                self._record(entry, Evaluation(cause=f"On all training subjects: {outcome.cause}"))
            trial.state = "failed"
            trial.evaluations.append(Evaluation(**self.journal[entry]))

        # The cause may pass, as when another program has filled the GPU, so the next start tries again.
        shutil.rmtree(self.journal_path.parent, ignore_errors=True)
        settings = ", ".join(
            f"{key}={value}" for key, value in self.tuned.get_settings(ranked[0].point).items()
        )
        raise SzdlError(
            f"All {len(ranked)} tuning trials failed. With {settings}: {ranked[0].evaluations[-1].cause} "
            "Change the values under tune."
        )

    def _get_folder(self, trial: SearchTrial) -> Path:
        return self.journal_path.parent / f"trial{trial.number}"

    def _record(self, entry: str, evaluation: Evaluation) -> None:
        self.journal[entry] = asdict(evaluation)
        write_json(self.journal_path, self.journal)

    def _run_guarded(self, work: Callable[[], Evaluation]) -> Evaluation:
        """Call ``work``, and return an ``Evaluation`` with the error message as its ``cause`` if it fails.

        Only the message is kept, because the exception would keep the failed fit's tensors in memory.
        """
        try:
            return work()
        except _TRIAL_ERRORS as error:
            if "No space left" in str(error):  # torch reports a full disk as a RuntimeError.
                raise
            if is_out_of_memory(error):
                return Evaluation(cause="Out of memory.")
            return Evaluation(cause=str(error) if isinstance(error, SzdlError) else f"{first_line(error)}.")
        finally:
            if self.tuned.model.trainer_arguments is not None:
                gc.collect()  # Lightning's objects form reference cycles, which hold the network.

    def _validate(self, trial: SearchTrial, share: float) -> Evaluation:
        outputs, epochs = [], None
        for index, (train, validation) in enumerate(self.folds):
            model = self.tuned.build_variant(trial.point)
            if share < 1:
                _pause_after(model, share)
            with collect_notices(propagate=False):  # They would describe a model that is not kept.
                model.fit(self.cohort, train, seed=self.seed, workspace=self._get_folder(trial) / str(index))
                outputs.append(model.predict(self.cohort, validation))
            if trains_one_network(model):
                epochs = max(epochs or 0, len(model.curve))
        if not all(np.isfinite(fold_outputs).all() for fold_outputs in outputs):
            return Evaluation(epochs=epochs, cause="The predictions were NaN or infinite.")
        validation_rows = np.concatenate([validation for _, validation in self.folds])
        predictions = np.concatenate(outputs)
        score, loss = _score_subjects(self.cohort, self.rows, validation_rows, predictions)
        return Evaluation(score, loss, epochs, digest=digest(predictions.tolist()))


def _pause_after(model: Any, share: float) -> None:
    """Add ``PauseTraining`` to a network's callbacks, which may be one, a list, or a dict by name."""
    from szdl.models.training.pruning import PauseTraining

    callbacks = model.trainer.get("callbacks") or []
    if isinstance(callbacks, Mapping) and TARGET not in callbacks:
        callbacks = list(callbacks.values())
    elif not isinstance(callbacks, list | tuple):
        callbacks = [callbacks]
    model.trainer = {**model.trainer, "callbacks": [*callbacks, PauseTraining(share)]}


def _score_subjects(
    cohort: Cohort, training_rows: np.ndarray, rows: np.ndarray, outputs: np.ndarray
) -> tuple[float, float]:
    """Compute the primary metric and the mean squared error of the validation subjects' mean predictions.

    Args:
        cohort: The data.
        training_rows: The indices of all training segments of the outer fold. In regression, their labels
            give the baseline for R2.
        rows: The indices of the validation segments.
        outputs: Their predictions, in the shape of ``Model.predict``.

    Returns:
        The primary metric and the mean squared error. If the metric is undefined, as when all subjects are in
        one group, its chance level is returned instead.
    """
    design, target = cohort.design, cohort.target
    means, first_rows, _ = average_by_group(outputs, cohort.subjects[rows])
    subjects, labels = cohort.subjects[rows][first_rows], cohort.labels[rows][first_rows]
    loss = float(np.mean((means - target.make_ideal_outputs(labels)) ** 2))

    is_scored = ~np.isin(subjects, [subject for names in design.incomplete.values() for subject in names])
    if is_scored.sum() < 2:
        return target.chance, loss
    columns = target.make_prediction_columns(
        labels[is_scored], means[is_scored], cohort.labels[training_rows]
    )
    strata = design.make_strata(subjects[is_scored].tolist())
    [score] = target.score(pl.DataFrame(columns), strata, np.ones((1, is_scored.sum())))
    return float(score) if np.isfinite(score) else target.chance, loss


def _find_keys_without_effect(trials: list[SearchTrial]) -> list[str]:
    """Find the tuned keys that had no effect: trials that differ only in such a key predicted the same."""
    scored = [trial for trial in trials if trial.evaluations[0].loss]  # Any two perfect fits are identical.
    keys = []
    for key in trials[0].point:
        digests: dict[str, dict[Any, str | None]] = defaultdict(dict)
        for trial in scored:
            digests[str(trial.point | {key: None})][trial.point[key]] = trial.evaluations[0].digest
        comparisons = [set(by_value.values()) for by_value in digests.values() if len(by_value) > 1]
        if comparisons and all(len(distinct) == 1 for distinct in comparisons):
            keys.append(key)
    return keys
