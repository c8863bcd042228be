"""Estimates how long the jobs of a reproduction will take, before any of them is run."""

from szdl.data.cohorts.expected import predict_geometry
from szdl.data.store import prepare
from szdl.evaluation.runs.splits import SPLITTERS, Protocol
from szdl.jobs.build import build_data
from szdl.jobs.overrides import parse_overrides
from szdl.jobs.papers.plan import Plan
from szdl.jobs.runner import Job

# All times are seconds on one core of a server CPU. They are accurate to a factor of about three.
_FEATURE_SECONDS_PER_MILLION_SAMPLES = {"koh2022": 3.0, "yadav2022": 2.5}
_EPOCH_SECONDS_PER_1000_IMAGES = {"cnn": 25.0, "alexnet": 90.0, "resnet50": 450.0, "vgg16": 1500.0}
_FIT_SECONDS_PER_1000_ROWS = {
    "logitboost": 45.0,
    "tree": 0.6,
    "bagged_trees": 1.5,
    "boosted_trees": 1.5,
    "rusboost": 1.5,
    "subspace_discriminant": 0.5,
}
_OTHER_FIT_SECONDS_PER_1000_ROWS = 0.1
_OVERHEAD_SECONDS_PER_FOLD = 0.1
_OVERHEAD_SECONDS_PER_RUN = 1.0
# The cost of a fit on a paper's features, relative to a fit on 200 features.
_RELATIVE_FIT_COST = {"koh2022": 5.0, "sharma2021": 0.1}


class CostEstimator:
    """An estimator of the duration of a plan's jobs.

    It reads the cohort to learn its size. If that would download the cohort, it uses the published size.

    Args:
        plan: The reproduction to estimate.

    Attributes:
        n_subjects: The number of subjects in the cohort.
        n_segments: The number of segments in the cohort.
        n_samples: The number of samples in all segments and channels together.
    """

    def __init__(self, plan: Plan) -> None:
        self.paper = plan.paper
        self.config = plan.config
        dataset, preprocessing = build_data(plan.config)
        stated = dataset.stated
        geometry = predict_geometry(dataset, preprocessing)
        if stated and geometry and not dataset.get_root():
            self.n_subjects = sum(stated.subjects)
            if plan.uses_paper_cohort:
                self.n_segments = self.paper.size["segments"]
            else:
                segments_per_subject = int(stated.seconds * geometry["sfreq"] // geometry["n_samples"])
                self.n_segments = self.n_subjects * max(segments_per_subject, 1)
        else:
            cohort = prepare(dataset, preprocessing)
            self.n_subjects = len(set(cohort.subjects))
            self.n_segments = len(cohort)
            geometry = cohort.geometry
        self.n_samples = self.n_segments * geometry["n_channels"] * geometry["n_samples"]
        self._counted_features: set[tuple[str | None, ...]] = set()

    def estimate(self, job: Job) -> tuple[int, float]:
        """Estimate the cost of a job.

        Features are cached, so their cost is counted only for the first job that needs them.

        Args:
            job: One of the plan's jobs. Only its overrides are read, since composing it would be slow.

        Returns:
            The number of fits, and the duration in seconds.
        """
        settings = parse_overrides(job.overrides)
        n_folds = self._count_folds(settings)
        n_fits = n_folds
        architecture = settings.get("model", "").rpartition("_")[2]
        if architecture in _EPOCH_SECONDS_PER_1000_IMAGES:
            fit_seconds = self._estimate_network_fit(settings, architecture, n_folds)
        else:
            fit_seconds = self._estimate_classifier_fit(settings)
            if settings.get("classifier.tune", "null") != "null":
                n_trials = _get_number(settings, "classifier.trials", 30)
                n_fits *= 1 + n_trials * _get_number(settings, "classifier.inner_folds", 5)
        seconds = _OVERHEAD_SECONDS_PER_RUN + self._estimate_new_features(settings)
        return round(n_fits), seconds + n_folds * _OVERHEAD_SECONDS_PER_FOLD + n_fits * fit_seconds

    def _count_folds(self, settings: dict[str, str]) -> float:
        """Count the folds of all repeats."""
        n_folds = _get_number(settings, "cv.folds", 10)
        if _get_number(settings, "cv.test_fraction", 0):
            n_folds = 1
        elif settings.get("cv") in SPLITTERS:  # A user's own option of cv may have any name.
            splitter = Protocol(settings["cv"]).splitter
            if not splitter.uses_fold_count:
                n_folds = splitter.count_folds(n_subjects=self.n_subjects) or n_folds
        return n_folds * _get_number(settings, "cv.repeats", 1)

    def _estimate_network_fit(self, settings: dict[str, str], architecture: str, n_folds: float) -> float:
        """Estimate the seconds to train a network on one fold."""
        relative_area = (_get_number(settings, "model.frontend.size", 227) / 227) ** 2
        if settings.get("model.frozen") == "true":
            n_epochs = 1 / 3 / n_folds  # All folds share one forward pass, which is a third of an epoch.
        else:
            n_epochs = _get_number(settings, "trainer.max_epochs", 7)
        epoch_seconds = _EPOCH_SECONDS_PER_1000_IMAGES[architecture] * relative_area
        return epoch_seconds * n_epochs * self.n_segments / 1000

    def _estimate_classifier_fit(self, settings: dict[str, str]) -> float:
        """Estimate the seconds to fit a classifier once."""
        n_rows = self.n_subjects if self.paper.level == "subject" else self.n_segments
        default_classifier = self.config["classifier"]["name"] if self.config["classifier"] else ""
        classifier = settings.get("classifier", default_classifier)
        seconds = _FIT_SECONDS_PER_1000_ROWS.get(classifier, _OTHER_FIT_SECONDS_PER_1000_ROWS)
        return seconds * _RELATIVE_FIT_COST.get(self.paper.name, 1) * n_rows / 1000

    def _estimate_new_features(self, settings: dict[str, str]) -> float:
        """Estimate the seconds to compute a job's features, which is 0 if an earlier job has them."""
        features = settings.get("entropy"), settings.get("model.features.entropy.direction")
        if features in self._counted_features:
            return 0
        self._counted_features.add(features)
        return _FEATURE_SECONDS_PER_MILLION_SAMPLES.get(self.paper.name, 0) * self.n_samples / 1e6


def _get_number(settings: dict[str, str], key: str, default: float) -> float:
    """Read a setting as a number, and use the default if it is absent or not one."""
    try:
        return float(settings.get(key, default))
    except ValueError:
        return default


def format_duration(seconds: float) -> str:
    """Write a rough duration.

    Args:
        seconds: The duration in seconds.

    Returns:
        Text such as ``3 h``, in the largest unit that gives at least 2.
    """
    for unit, unit_seconds in [("days", 86400), ("h", 3600), ("min", 60)]:
        if seconds >= 2 * unit_seconds:
            return f"{seconds / unit_seconds:.0f} {unit}"
    return f"{seconds:.0f} s"
