"""The one interface of every model, neural or classical."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.labels.groups import Groups
from szdl.design.target import KINDS, Target, TwoGroups
from szdl.errors import SzdlError
from szdl.files import read_json, write_json
from szdl.specs import from_spec, to_spec

if TYPE_CHECKING:
    from torch import nn

MODEL_FORMAT = 3


@dataclass(frozen=True)
class Needs:
    """What a new recording must have: the training channels, a right unit, and at least this rate."""

    montage: bool = True
    unit: bool = True
    sfreq: float = 0


@dataclass(kw_only=True)
class Model(ABC):
    """A model's fields are its settings; what ``fit`` learns is kept outside them.

    After ``fit``, ``curve`` has a row for each epoch or tuning step, and ``chosen`` what the fit decided.
    A ``fit`` that takes several groups or a number sets ``fitted_target``, which is saved with the model.
    """

    curve: list[dict[str, Any]] = field(default_factory=list, init=False, repr=False)
    chosen: dict[str, Any] = field(default_factory=dict, init=False, repr=False)
    fitted_target: Target = field(
        default=TwoGroups(tuple(Groups().names)), init=False, repr=False, compare=False
    )

    @property
    def targets(self) -> tuple[str, ...]:
        """The kinds of target that it takes, of ``szdl.design.target.KINDS``."""
        return ("two groups",)

    @property
    def balances_groups(self) -> bool:
        """Whether its probabilities assume equal groups, and not the shares that it was trained on."""
        return False

    def require_target(self, kind: str) -> None:
        """A model whose ``targets`` depend on a setting names that setting first."""
        if kind not in self.targets:
            raise SzdlError(
                f"{type(self).__name__} with these settings cannot predict {kind}; it takes "
                f"{' or '.join(self.targets)}. Choose another model, such as model=invariant."
            )

    def fresh(self) -> Self:
        """An unfitted model with the same settings."""
        return replace(self)

    @property
    def leak(self) -> str | None:
        """How this model sees test subjects, if a paper's recipe makes it do so."""
        return None

    @property
    def caveats(self) -> list[str]:
        """What a reader of this model's scores must know, in whole sentences."""
        return []

    @property
    def frontends(self) -> "list[Callable[..., nn.Module]]":
        """Those that are built from a cohort's geometry alone, and so can be tried before it is read."""
        return []

    @property
    def ignores(self) -> tuple[str, ...]:
        """What may differ in a new recording without changing the prediction, such as ``gain``."""
        return ()

    @property
    def meets_sites(self) -> bool:
        """Whether a prediction depends on the other recordings of its site; see ``meet_site``."""
        return False

    @property
    def trainer_arguments(self) -> dict[str, Any] | None:
        """Those of Lightning's Trainer, or None for a model that trains no network."""
        return getattr(self, "trainer", None)

    def meet_site(self, cohorts: Sequence[Cohort]) -> None:  # noqa: B027
        """Take these recordings as the site of all that is predicted from now on."""

    def join_site(self, name: str) -> None:  # noqa: B027
        """Take that training site as the site of all that is predicted from now on."""

    def needs(self, sfreq: float) -> Needs:
        """What the model asks of a new recording, when it was trained at that rate."""
        return Needs()

    def check(self) -> None:  # noqa: B027
        """Refuse the wrong settings that show without any signal, before data are fetched."""

    def prepare(self, cohort: Cohort) -> None:  # noqa: B027
        """Check the settings against the cohort, and do the label-free work that all folds share."""

    @abstractmethod
    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        """Learn from those rows alone. An interrupted fit goes on from what it left in ``workspace``."""

    @abstractmethod
    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        """For each of those rows, the probability of label 1, each group's probability, or the number."""

    @abstractmethod
    def write_state(self, folder: Path) -> None:
        """Write what ``fit`` learned, in a form that loads without running code."""

    @abstractmethod
    def read_state(self, folder: Path, trusted: bool) -> None: ...

    def save(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.write_state(folder)
        target = {"kind": self.fitted_target.kind, "names": list(self.fitted_target.names)}
        record = {"format_version": MODEL_FORMAT, "model": to_spec(self), "target": target}
        write_json(folder / "model.json", record)

    def differentiable(self) -> "nn.Module | None":
        """The fitted model as a module from ``(batch, channel, time)`` to predictions, if it is one."""
        return None

    def imager(self, cohort: Cohort) -> "nn.Module | None":
        """The time-frequency transform through which the model sees a signal, if it has one."""
        return None

    def named_features(self, cohort: Cohort) -> tuple[np.ndarray, list[str]] | None:
        """A row of fixed features per segment and their names, if the model has them."""
        return None


def load_model(folder: str | Path, *, trusted: bool = False) -> Model:
    """Open what ``Model.save`` wrote. Only with ``trusted`` may it name classes from outside szdl."""
    folder = Path(folder)
    record = read_json(folder / "model.json")
    require_format(folder, record, MODEL_FORMAT)
    model = from_spec(record.get("model"), trusted=trusted)
    if not isinstance(model, Model):
        raise SzdlError(f"{folder / 'model.json'} does not describe a model.")
    if record["format_version"] >= 3:  # Before that, every model was of two groups.
        try:
            model.fitted_target = KINDS[record["target"]["kind"]](tuple(record["target"]["names"]))
        except (KeyError, TypeError) as error:
            raise SzdlError(f"{folder / 'model.json'} does not say what is predicted. Restore it.") from error
    model.read_state(folder, trusted)
    return model


def require_format(path: Path, record: Any, newest: int) -> None:
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(version, int):
        raise SzdlError(f"{path} states no format version, so szdl did not write it.")
    if version > newest:
        raise SzdlError(f"{path} has format {version}, and this szdl reads up to {newest}. Upgrade szdl.")
