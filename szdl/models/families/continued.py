"""A network that starts from the weights of an earlier run."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from szdl.data.cohort import Cohort
from szdl.data.store.cache import digest, file_digest
from szdl.errors import SzdlError, format_list
from szdl.models.base import Model, load_model
from szdl.models.families.wrapper import Wrapper, WrapperOfOne
from szdl.models.networks.weights import read_weights
from szdl.models.training.frozen import shared_body


@dataclass(kw_only=True)
class Continued(WrapperOfOne):
    """``model``, each fit starting from the fold of ``run`` that has seen the fewest of the other subjects.

    Args:
        digest: names the earlier run's weights.
        seen: for each of its folds, the subjects of this cohort that it was trained on.
        leaked: the test subjects among those, which the user has allowed.
        remarks: how the two cohorts differ.
    """

    model: Model
    run: str
    digest: str = ""
    seen: dict[str, list[str]] = field(default_factory=dict)
    leaked: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def leak(self) -> str | None:
        if not self.leaked:
            return self.model.leak
        return (
            f"The network starts from {Path(self.run).name}, which was trained on the test subjects "
            f"{format_list(self.leaked, 20)}. The score is too high."
        )

    @property
    def caveats(self) -> list[str]:
        return [*self.model.caveats, *self.remarks]

    def earlier_fold(self, cohort: Cohort, rows: np.ndarray) -> str:
        trained = set(cohort.subjects[rows])
        return min(self.seen, key=lambda name: len(set(self.seen[name]) - trained))

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        name = self.earlier_fold(cohort, rows)
        fitted: Any = self.model.fresh()
        fitted.start = partial(_take_weights, weights_of(Path(self.run, "folds", name)))
        fitted.fit(cohort, rows, seed=seed, workspace=workspace)
        del fitted.start
        self.fitted_target = cohort.target
        self.fitted, self.curve, self.chosen = fitted, fitted.curve, {**fitted.chosen, "started_from": name}

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        return self.fitted.predict(cohort, rows)

    def write_state(self, folder: Path) -> None:
        self.fitted.save(folder / "continued")

    def read_state(self, folder: Path, trusted: bool) -> None:
        self.fitted = load_model(folder / "continued", trusted=trusted)

    def differentiable(self) -> nn.Module | None:
        return self.fitted.differentiable()


def shared_subjects(model: Model) -> list[str]:
    """The subjects of its cohort that ``model`` may have learned from before it is fitted."""
    if isinstance(model, Continued):
        return sorted({subject for own in model.seen.values() for subject in own})
    members = model.members if isinstance(model, Wrapper) else []
    return [subject for member in members for subject in shared_subjects(member)]


def weights_of(fold: Path) -> Path:
    found = sorted((fold / "model").rglob("weights.safetensors"))
    if len(found) != 1:
        raise SzdlError(f"{fold} holds no network's weights. Set start_from to a run of a network.")
    return found[0]


def _take_weights(path: Path, network: Any) -> None:
    """All of them, but for a last layer of another size, which stays new."""
    stored = shared_body(path.parent) | read_weights(path)
    earlier = {key.removeprefix("network."): own for key, own in stored.items() if key.startswith("network.")}
    state: dict[str, Tensor] = network.state_dict()
    unfit = [key for key in state if key not in earlier or earlier[key].shape != state[key].shape]
    last = [key for key, _ in network.named_parameters()][-1].removesuffix("bias").removesuffix("weight")
    last = last.partition("parametrizations")[0]
    if wrong := [key for key in unfit if not (last and key.startswith(last))] + sorted(
        earlier.keys() - state.keys()
    ):
        raise SzdlError(
            f"The weights in {path.parent} do not fit this network ({format_list(wrong)} differ). Use the earlier "
            "run's model and settings, and its channels, rate and segment length."
        )
    network.load_state_dict({key: own for key, own in earlier.items() if key not in unfit}, strict=False)
    if hasattr(network, "weights_digest"):  # It keys a frozen body's embeddings.
        network.weights_digest = digest([file_digest(own) for own in sorted(path.parent.glob("*.*"))])
