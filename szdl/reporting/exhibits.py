"""What each of the papers' figures shows of a run and its cohort."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import polars as pl
import torch
from matplotlib.figure import Figure
from torch import nn

from szdl.data.cohort import Cohort
from szdl.data.cohorts.pooled import own_channels
from szdl.evaluation.inference.features import CURVE_FOLDS, accuracy_by_count
from szdl.evaluation.runs.run import Run
from szdl.frontends import CWT, MVMD, SPWVD, MultiscaleEntropy, Spectrogram, SpectrogramLCP, WaveletL1
from szdl.reporting import figures, method_figures, signal_figures, wording
from szdl.specs import call_with_accepted

Module = TypeVar("Module", bound=nn.Module)
Drawn = tuple[Figure, str, str]

_SUBJECTS_OF_A_GROUP = 20


def _unembedded(draw: Any) -> Callable[..., Figure]:
    return draw.__wrapped__


class Exhibits:
    """Each method in ``NAMES`` gives a figure with its title and caption, or None if the run has none.

    A figure is drawn with the run's own front-end if it has one of that kind, else with the paper's.
    """

    NAMES = (
        "maps", "lcp_images", "filter_responses", "modes", "entropy_by_scale", "curves", "confusion", "roc",
        "accuracy_by_fold", "accuracy_by_features", "top_features",
    )  # fmt: skip

    def __init__(self, run: Run, cohort: Cohort) -> None:
        self.run, self.cohort = run, cohort
        self.seconds = cohort.signals.shape[-1] / cohort.sfreq
        self.protocol = wording.protocol_phrase(run.record["protocol"])

    @cached_property
    def _modules(self) -> list[nn.Module]:
        """A network's are those that its first fold learned."""
        model = self.run.model
        if model.trainer_arguments is not None and (network := next(self.run.fold_models()).differentiable()):
            return list(network.cpu().modules())
        return [
            own
            for factory in model.frontends
            for own in call_with_accepted(factory, **self.cohort.geometry).modules()
        ]

    def _own(self, kind: type[Module], **settings: Any) -> Module:
        found = next((module for module in self._modules if type(module) is kind), None)
        return kind(**settings) if found is None else found

    @cached_property
    def _channel(self) -> int:
        own = own_channels(self.cohort, 0)
        return next((index for index in own if self.cohort.channels[index] == "Cz"), own[0])

    @cached_property
    def _groups(self) -> dict[str, np.ndarray]:
        """Each group's rows: of each subject who has the channel, the middle segment."""
        cohort, table = self.cohort, self.cohort.table.with_row_index("row")
        middles = table.group_by("subject", maintain_order=True).agg(pl.col("row").get(pl.len() // 2))["row"]
        rows = np.array([row for row in middles if self._channel in own_channels(cohort, row)])
        if not cohort.target.has_groups:
            return {"All subjects": rows}
        groups = {
            name: rows[cohort.labels[rows] == n]
            for n, name in enumerate(figures.group_names(self.run.groups))
        }
        return {name: own for name, own in groups.items() if len(own)}

    @cached_property
    def _examples(self) -> dict[str, int]:
        """Each group's segment of median amplitude."""
        spreads = {
            name: self.cohort.signals[rows, self._channel].std(-1) for name, rows in self._groups.items()
        }
        return {name: int(self._groups[name][own.argsort()[len(own) // 2]]) for name, own in spreads.items()}

    def _series(self, row: int) -> torch.Tensor:
        return torch.tensor(self.cohort.signals[row, self._channel])

    def _segment(self, row: int) -> torch.Tensor:
        return torch.tensor(self.cohort.signals[row][list(own_channels(self.cohort, row))])

    @property
    def _where(self) -> str:
        return f"A segment of median amplitude from each group, at {self.cohort.channels[self._channel]}."

    def maps(self) -> Drawn:
        sfreq, columns = self.cohort.sfreq, min(227, self.cohort.signals.shape[-1])
        band = {"sfreq": sfreq, "fmax": min(45, sfreq / 2)}
        transforms = {
            "STFT": (Spectrogram, 1, {"seconds": min(0.5, self.seconds / 8)}),
            "CWT": (CWT, 2, {"fmin": 1, "n_freqs": 64, "n_times": columns}),
            "SPWVD": (SPWVD, 1, {"n_freqs": 64, "n_times": columns}),
        }
        groups: dict[str, dict[str, method_figures.Map]] = {name: {} for name in self._examples}
        for name, (kind, power, settings) in transforms.items():
            # A bag's transform works at a rate of its own.
            is_own = getattr(self.run.model, "bag_seconds", None) is None
            transform: Any = self._own(kind, **band, **settings) if is_own else kind(**band, **settings)
            for group, row in self._examples.items():
                groups[group][name] = (
                    np.asarray(transform.freqs),
                    transform(self._series(row)).abs().numpy() ** power,
                )
        return method_figures.maps(groups, self.seconds), "STFT, CWT and SPWVD", self._where

    def lcp_images(self) -> Drawn:
        frontend: Any = self._own(SpectrogramLCP)
        pattern, images, counts = frontend.patterns[0], {}, {}

        def scaled(values: torch.Tensor) -> torch.Tensor:
            return (values - values.min()) / (values.max() - values.min()).clamp(min=1e-30)

        for group, row in self._examples.items():
            for transform in frontend.images:
                name, image = f"{group}, {transform.output}", scaled(transform(scaled(self._series(row))))
                images[name] = image.numpy()
                counts[name] = np.bincount(
                    pattern.labels(image).numpy().ravel(), minlength=pattern.points + 2
                )
        caption = (
            f"{self._where} The patterns have {pattern.points} neighbours; x is not uniform, and is dropped."
        )
        return method_figures.lcp_images(images, counts), "LCP's images and histograms", caption

    def filter_responses(self) -> Drawn:
        frontend = self._own(WaveletL1)
        taps = frontend.low_pass(torch.zeros(1)).double().numpy()
        caption = (
            "As the first fold learned them." if frontend.rotations is not None else f"{len(taps)} taps."
        )
        figure = method_figures.filter_responses(taps, frontend.levels, self.cohort.sfreq)
        return figure, "The wavelet's filters", caption

    def modes(self) -> Drawn:
        decomposition, groups = self._own(MVMD), {}
        for group, row in self._examples.items():
            place = list(own_channels(self.cohort, row)).index(self._channel)
            groups[group] = decomposition(self._segment(row))[:, place].numpy()
        return method_figures.modes(groups, self.cohort.sfreq), "The modes of MVMD", self._where

    def entropy_by_scale(self) -> Drawn:
        frontend = self._own(MultiscaleEntropy)
        groups = {
            group: np.array(
                [frontend(self._segment(row)).mean(0).numpy() for row in rows[:_SUBJECTS_OF_A_GROUP]]
            )
            for group, rows in self._groups.items()
        }
        name = type(frontend.entropy).__name__.replace("Entropy", " entropy")
        caption = (
            f"{frontend.direction.replace('_', ' ').capitalize()}, averaged over channels. "
            f"The mean and deviation over up to {_SUBJECTS_OF_A_GROUP} subjects of each group, "
            "with the middle segment of each."
        )
        return method_figures.entropy_by_scale(groups, name), "Entropy by scale", caption

    def curves(self) -> Drawn | None:
        curves = self.run.curves
        if not curves:
            return None
        model = getattr(self.run.model, "model", self.run.model)
        if "train_accuracy" not in next(iter(curves.values())).columns or hasattr(model, "bag_seconds"):
            return _unembedded(figures.curves)(curves), "Loss by step", "Each line is a fold."
        scores = {
            (own["repeat"], own["fold"]): own["accuracy"] for own in self.run.metrics["segment"]["per_fold"]
        }
        lines, tested = [], []
        for split in self.run.splits:
            curve = curves[split.name]
            share = 1 - getattr(model, "validation_fraction", 0) if "validation_loss" in curve.columns else 1
            steps = math.ceil(share * len(split.train) / getattr(model, "batch_size", len(split.train)))
            lines.append(curve.with_columns(iteration=pl.col("epoch") * steps))
            tested.append(scores[split.repeat, split.fold])
        caption = "Each line is a fold, and each point an epoch's mean. Test segments are scored at the end."
        return method_figures.accuracy_by_iteration(lines, tested), "Accuracy by iteration", caption

    def confusion(self) -> Drawn | None:
        metrics = self.run.metrics
        if "confusion" not in metrics["segment"]:
            return None
        figure = _unembedded(figures.confusion)(
            metrics["segment"]["confusion"], metrics["n_repeats"], self.run.groups
        )
        return (
            figure,
            "Confusion matrix of segments",
            f"Counts of segments, not of subjects, under {self.protocol}.",
        )

    def roc(self) -> Drawn | None:
        predictions = self.run.predictions
        if "probability" not in predictions.columns:
            return None
        figure = _unembedded(figures.roc)({self.run.record["name"]: predictions})
        return figure, "ROC of segments", f"Over segments, not subjects, under {self.protocol}."

    def accuracy_by_fold(self) -> Drawn | None:
        if not self.cohort.target.has_groups:
            return None
        return (
            _unembedded(figures.per_fold)(self.run.current_metrics),
            "Accuracy by fold",
            f"Under {self.protocol}.",
        )

    def accuracy_by_features(self) -> Drawn | None:
        table = accuracy_by_count(self.run, self.cohort)
        if table is None:
            return None
        caption = (
            f"Over segments, in the first {min(CURVE_FOLDS, len(self.run.finished))} folds of "
            f"{self.protocol}. Features are ranked in each fold's training rows, and the classifier is "
            "not tuned. The best point is optimistic."
        )
        return method_figures.accuracy_by_features(table), "Accuracy by number of features", caption

    def top_features(self) -> Drawn | None:
        if not self.cohort.target.has_groups or "top_names" not in self.run.overview:
            return None
        figure = _unembedded(signal_figures.top_features)(self.run.overview, self.run.groups)
        return (
            figure,
            "The features that differ most",
            "Over subjects' means. They were picked on all subjects.",
        )
