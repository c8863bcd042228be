"""A run as Python holds it: with its audit, its predictions for new recordings, and a notebook's view."""

import inspect
import logging
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from szdl.api.surroundings import undisturbed
from szdl.data.cohort import Cohort
from szdl.data.studies import studied
from szdl.design.study import Study
from szdl.errors import SzdlError, format_list, raise_all
from szdl.evaluation.runs.run import Run
from szdl.specs import to_spec

if TYPE_CHECKING:
    from szdl.evaluation.inference.predict import Prediction
    from szdl.reporting.learning_curve import LearningCurve

log = logging.getLogger(__name__)


class Audit(dict[str, Any]):
    """What audit.json holds: `leakage`, `chance`, `confounds`, and the `findings` in plain words."""

    @property
    def findings(self) -> list[dict[str, Any]]:
        """Each has a `topic`, a `text`, and whether it is `worrying`."""
        return self["findings"]

    def __str__(self) -> str:
        return "\n\n".join(f"{finding['topic']}: {finding['text']}" for finding in self.findings)

    def _repr_html_(self) -> str:
        from szdl.reporting.notebook import audit_html

        return audit_html(self)


@dataclass(repr=False)
class Result(Run):
    """A run's folder, as `szdl.train` and `szdl.open_run` give it. In a notebook it shows its scores.

    Attributes:
        headline (Headline): The one figure: `metric`, `value`, `interval`, `chance` and `above_chance`.
        metrics (dict): What metrics.json holds.
        predictions (polars.DataFrame): A row for each tested segment, with its subject, fold and label.
        folder (Path): Where the run is, with its report.html.
    """

    changed: Cohort | None = field(default=None, compare=False)

    def cohort(self, root: str | None = None) -> Cohort:
        """The cohort that the run was trained on, from `root` if its files have moved."""
        if self.changed is None:
            return super().cohort(root)
        cohort = studied(self.changed, self._built("study", Study))
        return replace(cohort, links=list(self.design.linked.items()))

    def audit(self, permutations: int = 99, *, data_root: str | None = None) -> Audit:
        """Test the score for leakage, chance and confounds, and add the findings to the report.

        Args:
            permutations: How often the model is refitted on shuffled labels. 19 can reach p = 0.05.
            data_root: Where the run's files are, if they have moved.
        """
        from szdl.evaluation.audit.checks import audit
        from szdl.reporting.report import write_report

        if isinstance(permutations, bool) or not isinstance(permutations, Integral) or permutations < 1:
            raise SzdlError(f"permutations={permutations!r} must be a whole number, 1 or more.")
        with undisturbed():
            found = Audit(audit(self, self.cohort(data_root), int(permutations)))
            write_report(self)
        return found

    def predict(
        self,
        data: Any,
        *,
        sfreq: float | None = None,
        channels: Iterable[str] | None = None,
        unit: str | None = None,
        **options: Any,
    ) -> "list[Prediction]":
        """Apply the fold models to new recordings. szdl is research software, not a diagnostic device.

        Args:
            data: A `Raw`, an `Epochs`, an array or a path, or a list of them. Each is one recording.
            sfreq: The rate of arrays. By default, that of the training data.
            channels: The names of an array's rows. By default, those of the training data.
            unit: `"V"`, `"mV"` or `"uV"`, where the recording states none or a wrong one.
            options: The other flags of `szdl predict`, such as `coverage`, `prevalence` and `reference`.

        Returns:
            A result for each recording, with its `probability`, its `call` and its `warnings`. One that
            cannot be used has an `error` in their place.

        Raises:
            SzdlError: If none of them can be used.
        """
        from szdl.evaluation.inference.new_recording import sources_of
        from szdl.evaluation.inference.predict import predict

        stated = {"rate": to_spec(sfreq), "columns": None if channels is None else [*channels], "unit": unit}
        stated = {key: value for key, value in stated.items() if value is not None} | options
        if unknown := stated.keys() - inspect.signature(predict).parameters.keys():
            raise SzdlError(f"predict has no option {format_list(sorted(unknown))}. See help(run.predict).")
        with undisturbed():
            results = predict(self, sources_of(data), **stated)
        errors = [result.error for result in results if result.error]
        if len(errors) == len(results):
            raise_all(errors)
        for error in errors:
            log.warning(error)
        return results

    def learning_curve(
        self, sizes: Iterable[int] | None = None, *, draws: int = 3, data_root: str | None = None
    ) -> "LearningCurve":
        """Refit the folds on fewer subjects, to see whether more would help.

        The run's folder gets learning_curve.csv and learning_curve.png.

        Args:
            sizes: Numbers of training subjects. By default up to four, and the run's own is added.
            draws: How many random subsets of each size are averaged.
            data_root: Where the run's files are, if they have moved.
        """
        from szdl.reporting.learning_curve import write_learning_curve

        with undisturbed():
            return write_learning_curve(self, self.cohort(data_root), sizes, draws)

    def __repr__(self) -> str:
        try:
            return f"<Run of {self.record['name']} in {self.folder}. {self.headline}>"
        except SzdlError:
            return f"<An unfinished run in {self.folder}>"

    def _repr_html_(self) -> str | None:
        from szdl.reporting.notebook import run_html

        return run_html(self) if (self.folder / "metrics.json").exists() else None


def open_run(folder: str | PathLike, *, trusted: bool = False) -> Result:
    """Open a run that `szdl.train` or the command wrote. Nothing in the folder is executed.

    Args:
        folder: The run's folder.
        trusted: Let the run execute code. A run of somebody's own estimator or network needs that to
            predict and to be audited, but not to show its scores.
    """
    if not isinstance(folder, str | PathLike):
        raise SzdlError(f"open_run takes a run's folder, and this is a {type(folder).__name__}.")
    return Result(Path(folder).expanduser().absolute(), trusted=trusted)
