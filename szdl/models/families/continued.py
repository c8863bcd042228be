"""``start_from=RUN``: a network that starts from the weights of an earlier run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from szdl.data.cohort import Cohort
from szdl.data.store.cache import digest, file_digest
from szdl.errors import SzdlError, format_list
from szdl.files import read_json
from szdl.models.base import Model, load_model
from szdl.models.families.wrapper import SingleModelWrapper
from szdl.models.networks.weights import read_weights
from szdl.models.training.frozen import read_shared_body
from szdl.notices import Notice, as_notice


@dataclass(kw_only=True)
class Continued(SingleModelWrapper):
    """A network whose every fit starts from one fold of an earlier run.

    Args:
        model: The model to train. Its ``accepts_initial_weights`` must be True.
        run: The earlier run's folder.
        digest: A hash of the earlier run's weights, so that starting from different weights gives this run a
            different identity.
        seen: For each fold of the earlier run, the subjects of this cohort that it was trained on.
        leaked: The test subjects among those, which the user has allowed with ``start_overlap=allow``.
        remarks: Caveats about the earlier run, such as how its cohort differs from this one.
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
        text = (
            f"The network starts from {Path(self.run).name}, which was trained on the test subjects "
            f"{format_list(self.leaked, 20)}. The score is too high."
        )
        return Notice("model_leak", "warning", text, subjects=self.leaked)

    @property
    def caveats(self) -> list[str]:
        return [*self.model.caveats, *(as_notice(remark, "earlier_run_caveat") for remark in self.remarks)]

    def select_earlier_fold(self, cohort: Cohort, rows: np.ndarray) -> str:
        """Choose the fold of the earlier run whose weights this fit starts from.

        To avoid leakage, it is the fold that was trained on the fewest of the subjects whom this fit holds
        out.

        Args:
            cohort: The current cohort.
            rows: The indices of this fit's training segments.

        Returns:
            The name of the fold's folder.
        """
        training_subjects = set(cohort.subjects[rows])
        return min(self.seen, key=lambda fold_name: len(set(self.seen[fold_name]) - training_subjects))

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        if self.digest and not holds_weights(Path(self.run), list(self.seen), self.digest):
            raise SzdlError(
                f"{self.run} no longer holds the run that this network starts from. Put that run back, or "
                "run the same szdl train command with its new location as start_from, which records it."
            )
        fold_name = self.select_earlier_fold(cohort, rows)
        weights_path = find_fold_weights(Path(self.run, "folds", fold_name))
        model: Any = self.model.clone()
        model.initialize_network = partial(_load_earlier_weights, weights_path)
        model.fit(cohort, rows, seed=seed, workspace=workspace)
        del model.initialize_network
        self.fitted_target = cohort.target
        self.fitted = model
        self.curve = model.curve
        self.chosen = {**model.chosen, "started_from": fold_name}

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        return self.fitted.predict(cohort, rows)

    def write_state(self, folder: Path) -> None:
        self.fitted.save(folder / "continued")

    def read_state(self, folder: Path, trusted: bool) -> None:
        self.fitted = load_model(folder / "continued", trusted=trusted)

    def to_torch_module(self) -> nn.Module | None:
        return self.fitted.to_torch_module()


def list_pretraining_subjects(model: Model) -> list[str]:
    """Return the subjects of the current cohort that the model's initial weights may have been trained on."""
    if isinstance(model, Continued):
        return sorted({subject for subjects in model.seen.values() for subject in subjects})
    return [subject for wrapped in model.wrapped_models for subject in list_pretraining_subjects(wrapped)]


def find_fold_weights(fold_dir: Path) -> Path:
    """Return the weights file of a fold's network, or raise ``SzdlError`` unless it has exactly one."""
    paths = sorted((fold_dir / "model").rglob("weights.safetensors"))
    if len(paths) != 1:
        raise SzdlError(f"{fold_dir} holds no network's weights. Set start_from to a run of a network.")
    return paths[0]


def digest_weights(run_dir: Path, fold_names: Sequence[str]) -> str:
    """Compute a hash of a run's identity and of the weight files of the folds ``fold_names``."""
    weight_digests = [file_digest(find_fold_weights(run_dir / "folds" / name)) for name in fold_names]
    return digest(read_json(run_dir / "run.json")["identity"], weight_digests)


def holds_weights(run_dir: Path, fold_names: Sequence[str], expected: str) -> bool:
    """Tell whether a folder holds the run for which ``digest_weights`` gave ``expected``."""
    try:
        return digest_weights(run_dir, fold_names) == expected
    except (SzdlError, OSError, KeyError):
        return False


def _load_earlier_weights(path: Path, network: Any) -> None:
    """Load all weights into ``network``. A last layer of another size keeps its new, untrained weights."""
    detector_state = read_shared_body(path.parent) | read_weights(path)
    earlier = {
        key.removeprefix("network."): value
        for key, value in detector_state.items()
        if key.startswith("network.")
    }
    current: dict[str, Tensor] = network.state_dict()
    mismatched = [key for key in current if key not in earlier or earlier[key].shape != current[key].shape]

    last_layer = _find_last_layer_prefix(network)
    wrong_keys = [key for key in mismatched if not (last_layer and key.startswith(last_layer))]
    wrong_keys += sorted(earlier.keys() - current.keys())
    if wrong_keys:
        raise SzdlError(
            f"The weights in {path.parent} do not fit this network ({format_list(wrong_keys)} differ). Use "
            "the earlier run's model and settings, and its channels, rate and segment length."
        )
    network.load_state_dict({key: earlier[key] for key in earlier if key not in mismatched}, strict=False)
    if hasattr(network, "weights_digest"):  # It is part of the cache key of a frozen body's embeddings.
        network.weights_digest = digest([file_digest(file) for file in sorted(path.parent.glob("*.*"))])


def _find_last_layer_prefix(network: nn.Module) -> str:
    """Return the prefix of the last layer's keys in the state dict, such as ``head.``."""
    last_key = [key for key, _ in network.named_parameters()][-1]
    prefix = last_key.removesuffix("bias").removesuffix("weight")
    return prefix.partition("parametrizations")[0]
