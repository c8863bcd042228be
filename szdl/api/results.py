"""``szdl.Result`` and ``szdl.open_run``: a finished run, and what can be done with it from Python.

The audit, prediction and the report are imported on use, because they load torch and Matplotlib.
"""

import inspect
import logging
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from szdl.api.process_state import preserve_process_state
from szdl.data.cohort import Cohort
from szdl.data.studies import apply_design
from szdl.design.study import Study
from szdl.errors import SzdlError, format_list, raise_all
from szdl.evaluation.inference.final_model import FinalModel, is_final_model
from szdl.evaluation.runs.inputs import require_same_data
from szdl.evaluation.runs.run import Run
from szdl.notices import Notice
from szdl.reporting.verdict import state_score
from szdl.specs import to_spec

if TYPE_CHECKING:
    from szdl.evaluation.biomarkers.results import Biomarkers
    from szdl.evaluation.inference.prediction import Prediction
    from szdl.reporting.learning_curve import LearningCurve

log = logging.getLogger(__name__)


class Audit(dict[str, Any]):
    """The content of audit.json, as a dict with the keys `leakage`, `chance`, `confounds` and `findings`.

    Printing it lists the findings, and a notebook shows them with a figure of the permutation test.
    """

    @property
    def findings(self) -> list[dict[str, Any]]:
        """The conclusions. Each has a `topic`, a `text`, and `worrying`, which is true if it is flagged."""
        return self["findings"]

    def __str__(self) -> str:
        return "\n\n".join(f"{finding['topic']}: {finding['text']}" for finding in self.findings)

    def _repr_html_(self) -> str:
        from szdl.reporting.pages import render_audit_fragment

        return render_audit_fragment(self)


@dataclass(repr=False)
class Result(Run):
    """A run, as returned by `szdl.train` and `szdl.open_run`. A notebook shows its scores.

    Attributes:
        headline (Headline): The primary metric: its name `metric`, its `value`, its 95 % confidence
            `interval`, the level of `chance`, and whether it is significantly `above_chance`.
        metrics (dict): The content of metrics.json.
        predictions (polars.DataFrame): A row for each test segment, with its subject, fold, label and
            prediction.
        manifest (polars.DataFrame): A row for each recording, with its file, subject, label and covariates.
        folder (Path): The run's folder, which holds report.html.
        changed: The cohort that was passed to `szdl.train`, if it was made or modified by hand and therefore
            cannot be loaded again.
    """

    changed: Cohort | None = field(default=None, compare=False)

    @property
    def notices(self) -> list[Notice]:
        """Everything that szdl reported about the data, the model and the result, each once.

        A notice is a string that also has a `code`, and a `severity` of `warning`, `assumption` or `info`.
        """
        return super().notices

    def cohort(self, root: str | None = None) -> Cohort:
        """Load the cohort on which the run was trained.

        Args:
            root: The folder that now holds the run's data, if they have moved.

        Returns:
            The cohort, preprocessed as it was for training.
        """
        if self.changed is None:
            return super().cohort(root)
        cohort = apply_design(self.changed, self._build_setting("study", Study))
        cohort = replace(cohort, links=list(self.design.linked.items()))
        require_same_data(self, cohort)
        return cohort

    def audit(self, permutations: int = 99, *, data_root: str | None = None) -> Audit:
        """Check the run for leakage and confounds, test it against chance, and update its report.

        Args:
            permutations: How many times the model is refitted on permuted labels. At least 19 are needed to
                reach p = 0.05.
            data_root: The folder that now holds the run's data, if they have moved.

        Returns:
            The results, which are also written to audit.json in the run's folder.
        """
        from szdl.evaluation.audit.checks import audit
        from szdl.reporting.report import write_report

        if isinstance(permutations, bool) or not isinstance(permutations, Integral) or permutations < 1:
            raise SzdlError(f"permutations={permutations!r} must be an integer of 1 or more.")
        with preserve_process_state():
            results = Audit(audit(self, self.cohort(data_root), int(permutations)))
            write_report(self)
        return results

    def predict(
        self,
        data: Any,
        *,
        sfreq: float | None = None,
        channels: Iterable[str] | None = None,
        unit: str | None = None,
        **options: Any,
    ) -> "list[Prediction]":
        """Apply the run's fold models to new recordings. szdl is research software, not a diagnostic device.

        Args:
            data: One recording, or a list of them. A recording is an MNE `Raw` or `Epochs`, an array
                `(channel, time)` or `(trial, channel, time)`, or the path of a file or of a folder of files.
            sfreq: The sampling rate of arrays, in Hz. By default it is that of the training data.
            channels: The name of each channel of an array. By default they are those of the training data.
            unit: `"V"`, `"mV"` or `"uV"`, for recordings that state no unit or a wrong one.
            **options: The other options of `szdl predict`: `coverage`, `prevalence`, `reference`, `site`,
                `variable`, `time_column`, `encoding` and `keep_constant`.

        Returns:
            A prediction for each recording, with its `probability`, its decision `call` and its `warnings`.
                For a recording that cannot be used, it has an `error` instead.

        Raises:
            SzdlError: If none of the recordings can be used.
        """
        from szdl.evaluation.inference.advice import adapt_advice_to_python
        from szdl.evaluation.inference.new_recording import list_sources
        from szdl.evaluation.inference.predict import predict

        layout = {"rate": to_spec(sfreq), "columns": None if channels is None else [*channels], "unit": unit}
        arguments = {name: value for name, value in layout.items() if value is not None} | options
        if unknown := arguments.keys() - inspect.signature(predict).parameters.keys():
            raise SzdlError(
                f"predict has no option {format_list(sorted(unknown))}. help(run.predict) lists its options."
            )
        with preserve_process_state():
            predictions = predict(self, list_sources(data), **arguments)
        for prediction in predictions:
            prediction.error = prediction.error and adapt_advice_to_python(prediction.error)
        errors = [prediction.error for prediction in predictions if prediction.error]
        if len(errors) == len(predictions):
            raise_all(errors)
        for error in errors:
            log.warning(error)
        return predictions

    def biomarkers(
        self, permutations: int = 999, *, papers: bool | list[str] = False, data_root: str | None = None
    ) -> "Biomarkers":
        """Test which measures of the EEG differ between the groups, and add them to the run's report.

        Args:
            permutations: The number of permutations in the correction for multiple comparisons.
            papers: The papers' features to test as well: any of `"l1"`, `"slbp"`, `"lcp"` and `"entropy"`,
                or True for all four.
            data_root: The folder that now holds the run's data, if they have moved.

        Returns:
            The results, which are also written to biomarkers.csv and biomarker_values.csv.
        """
        from szdl.evaluation.biomarkers.analysis import find_biomarkers
        from szdl.reporting.report import write_report

        with preserve_process_state():
            results = find_biomarkers(self, permutations, papers, data_root)
            write_report(self)
        return results

    def learning_curve(
        self, sizes: Iterable[int] | None = None, *, draws: int = 3, data_root: str | None = None
    ) -> "LearningCurve":
        """Refit the folds on fewer training subjects, to see whether more subjects would help.

        Args:
            sizes: The numbers of training subjects to try. By default, up to four sizes are chosen. The
                run's own size is always added.
            draws: The number of random subsets of each size over which the score is averaged.
            data_root: The folder that now holds the run's data, if they have moved.

        Returns:
            The curve, which is also written to learning_curve.csv and learning_curve.png in the run's folder.
        """
        from szdl.reporting.learning_curve import write_learning_curve

        with preserve_process_state():
            return write_learning_curve(self, self.cohort(data_root), sizes, draws)

    def explain(
        self, segments: int = 2, *, exact: bool = False, data_root: str | None = None
    ) -> dict[str, Any]:
        """Measure which channels and frequency bands the models rely on, and update the run's report.

        Args:
            segments: The number of segments to use from each test subject.
            exact: Whether to test each channel separately, however many there are.
            data_root: The folder that now holds the run's data, if they have moved.

        Returns:
            The content of explanation.json, whose `ranking` lists the most important channels and bands.
        """
        from szdl.evaluation.inference.explain import explain
        from szdl.reporting.report import write_report

        if isinstance(segments, bool) or not isinstance(segments, Integral) or segments < 1:
            raise SzdlError(f"segments={segments!r} must be an integer of 1 or more.")
        with preserve_process_state():
            explanation = explain(self, self.cohort(data_root), int(segments), exact=exact)
            write_report(self)
        return explanation

    def export(self, output: str | PathLike | None = None) -> Path:
        """Save a network's fold models as one `torch.export` program, as `szdl export` does.

        Args:
            output: The `.pt2` file to write. By default it is model.pt2 in the run's folder.

        Returns:
            The path of the file.
        """
        from szdl.evaluation.inference.export import export

        path = Path(output).expanduser() if output else self.folder / "model.pt2"
        with preserve_process_state():
            export(self, path)
        return path

    def manuscript(self, output: str | PathLike, comparisons: Any = ()) -> Path:
        """Write the methods, results, tables and figures of a manuscript, as `szdl manuscript` does.

        Args:
            output: A new or empty folder.
            comparisons: Other runs, or their folders, to compare with this one.

        Returns:
            The folder, which holds manuscript.docx and its parts.
        """
        from szdl.api.several_runs import manuscript

        return manuscript(self, comparisons, output=output)

    def finalize(
        self, output: str | PathLike, *, allow_training_examples: bool = False, data_root: str | None = None
    ) -> Path:
        """Fit the run's model on all subjects, and save it in a standalone folder for `szdl.open_run`.

        Args:
            output: A new or empty folder.
            allow_training_examples: Whether to accept a model that stores the features of individual
                subjects, such as nearest neighbours.
            data_root: The folder that now holds the run's data, if they have moved.

        Returns:
            The folder, which holds the model and model_card.md.
        """
        from szdl.jobs.finalize import finalize

        with preserve_process_state():
            return finalize(
                self, output, data_root=data_root, allow_training_examples=allow_training_examples
            )

    def __repr__(self) -> str:
        try:
            return f"<Run of {self.record['name']} in {self.folder}. {state_score(self)}>"
        except SzdlError:
            return f"<An unfinished run in {self.folder}>"

    def _repr_html_(self) -> str | None:
        from szdl.reporting.pages import render_run_fragment

        return render_run_fragment(self) if (self.folder / "metrics.json").exists() else None


@dataclass(repr=False)
class FinalResult(FinalModel, Result):
    """A model that `szdl finalize` fitted on all subjects.

    It has the cross-validated `headline` of its run, and supports `predict`. The other methods of `Result`
    are not available.
    """

    def __repr__(self) -> str:
        score = f"Cross-validated {self.headline.title}: {self.headline.figure}"
        return f"<Final model {self.record['name']} in {self.folder}. {score}>"


def open_run(folder: str | PathLike, *, trusted: bool = False) -> Result:
    """Open a run that was written by `szdl.train` or by the command `szdl train`.

    Args:
        folder: The run's folder, or a folder that `finalize` wrote, which can only predict.
        trusted: Whether code that is stored in the run may be executed. A run of a user-defined estimator or
            network needs this to predict and to be audited, but not to show its scores.

    Returns:
        The run.
    """
    if not isinstance(folder, str | PathLike):
        raise SzdlError(f"open_run takes the path of a run's folder, but it got a {type(folder).__name__}.")
    path = Path(folder).expanduser().absolute()
    return (FinalResult if is_final_model(path) else Result)(path, trusted=trusted)
