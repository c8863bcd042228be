"""What a reproduction is likely to cost, before any of it is run."""

from szdl.data.cohorts._stated import expected_geometry
from szdl.data.store import prepare
from szdl.jobs.build import build_data
from szdl.jobs.grid import Job
from szdl.jobs.overrides import key_of, value_of
from szdl.jobs.papers.plan import Plan

# Seconds on one core of a server CPU. They are right to a factor of about three.
_FEATURES = {"koh2022": 3.0, "yadav2022": 2.5}  # For a million samples.
_NETWORKS = {"cnn": 25.0, "alexnet": 90.0, "resnet50": 450.0, "vgg16": 1500.0}  # An epoch of 1000 images.
_FITS = {
    "logitboost": 45.0,
    "tree": 0.6,
    "bagged_trees": 1.5,
    "boosted_trees": 1.5,
    "rusboost": 1.5,
    "subspace_discriminant": 0.5,
}
_PLAIN_FIT, _FOLD, _RUN = 0.1, 0.1, 1.0
_WIDTHS = {"koh2022": 5.0, "sharma2021": 0.1}  # What a fit costs beside one on 200 features.


class Cost:
    """Reads the cohort to learn its size, unless that would download it."""

    def __init__(self, plan: Plan) -> None:
        self.paper, self.config = plan.paper, plan.config
        dataset, preprocessing = build_data(plan.config)
        stated, geometry = getattr(dataset, "stated", None), expected_geometry(dataset, preprocessing)
        if stated and geometry and not getattr(dataset, "root", None):
            self.subjects = sum(stated.subjects)
            each = int(stated.seconds * geometry["sfreq"] // geometry["n_samples"])
            self.segments = (
                self.paper.size["segments"] if plan.is_own_cohort else self.subjects * max(each, 1)
            )
        else:
            cohort = prepare(dataset, preprocessing)
            self.subjects, self.segments, geometry = len(set(cohort.subjects)), len(cohort), cohort.geometry
        self.samples = self.segments * geometry["n_channels"] * geometry["n_samples"]
        self._computed: set[tuple[str | None, ...]] = set()

    def of(self, job: Job) -> tuple[int, float]:
        """Its fits and seconds. Features count for the first job that is asked about and needs them."""
        values = {key_of(word): value_of(word) for word in job.overrides}

        def number(key: str, default: float) -> float:
            try:
                return float(values.get(key, default))
            except ValueError:
                return default

        folds = self.subjects if values.get("cv") == "loso" else number("cv.folds", 10)
        is_one_split = values.get("cv") == "holdout" or number("cv.test_fraction", 0)
        fits = folds = (1 if is_one_split else folds) * number("cv.repeats", 1)
        if network := _NETWORKS.get(values.get("model", "").rpartition("_")[2]):
            area = (number("model.frontend.size", 227) / 227) ** 2
            passes = (
                1 / 3 / folds if values.get("model.frozen") == "true" else number("trainer.max_epochs", 7)
            )
            each = network * area * passes * self.segments / 1000
        else:
            if values.get("classifier.tune", "null") != "null":
                fits *= 1 + number("classifier.trials", 30) * number("classifier.inner_folds", 5)
            rows = self.subjects if self.paper.level == "subject" else self.segments
            name = values.get(
                "classifier", self.config["classifier"]["name"] if self.config["classifier"] else ""
            )
            each = _FITS.get(name, _PLAIN_FIT) * _WIDTHS.get(self.paper.name, 1) * rows / 1000
        features = values.get("entropy"), values.get("model.features.entropy.direction")
        once = 0 if features in self._computed else _FEATURES.get(self.paper.name, 0) * self.samples / 1e6
        self._computed.add(features)
        return round(fits), _RUN + once + folds * _FOLD + fits * each


def duration(seconds: float) -> str:
    for unit, length in [("days", 86400), ("h", 3600), ("min", 60)]:
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"
