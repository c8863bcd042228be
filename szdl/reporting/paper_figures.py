"""Computes what each of the reproduced papers' figures shows, for any run and its cohort."""

from functools import cached_property
from inspect import unwrap
from typing import Any, NamedTuple, TypeVar

import numpy as np
import polars as pl
import torch
from matplotlib.figure import Figure
from torch import nn

from szdl.data.cohort import Cohort
from szdl.data.cohorts.pooled import get_recorded_channels
from szdl.evaluation.inference.features import CURVE_FOLDS, score_feature_counts
from szdl.evaluation.runs.run import Run
from szdl.frontends import CWT, MVMD, SPWVD, MultiscaleEntropy, Spectrogram, SpectrogramLCP, WaveletL1
from szdl.reporting import figures, method_figures, signal_figures
from szdl.specs import call_with_accepted

Module = TypeVar("Module", bound=nn.Module)

_MAX_SUBJECTS_PER_GROUP = 20


class CaptionedFigure(NamedTuple):
    """A Matplotlib figure with its title and its caption."""

    figure: Figure
    title: str
    caption: str


class PaperFigures:
    """Draws the papers' figures for one run.

    A figure of a transform uses the run's front-end if the run has one of that kind, and the paper's settings
    otherwise. The report's plotting functions return a ``data:`` URL, so they are called through
    ``inspect.unwrap`` to get the Matplotlib figure instead.

    Args:
        run: A finished run.
        cohort: The cohort on which it was trained.
    """

    NAMES = (
        "maps",
        "lcp_images",
        "filter_responses",
        "modes",
        "entropy_by_scale",
        "curves",
        "confusion",
        "roc",
        "accuracy_by_fold",
        "accuracy_by_features",
        "top_features",
    )

    def __init__(self, run: Run, cohort: Cohort) -> None:
        self.run = run
        self.cohort = cohort
        self._protocol = run.splitter.description

    def list_relevant(self) -> list[str]:
        """List the figures in ``NAMES``, omitting those of transforms that the run does not use."""
        kinds = {type(module) for module in self._modules}
        required_modules: dict[str, set[type]] = {
            "maps": {Spectrogram, CWT, SPWVD},
            "lcp_images": {SpectrogramLCP},
            "filter_responses": {WaveletL1},
            "modes": {MVMD},
            "entropy_by_scale": {MultiscaleEntropy},
        }
        return [name for name in self.NAMES if name not in required_modules or kinds & required_modules[name]]

    def draw(self, name: str) -> CaptionedFigure | None:
        """Draw one of the figures in ``NAMES``, or return None if it does not apply to the run."""
        return getattr(self, f"_draw_{name}")()

    def _draw_maps(self) -> CaptionedFigure:
        sfreq, n_samples = self.cohort.sfreq, self.cohort.signals.shape[-1]
        seconds, n_times = n_samples / sfreq, min(227, n_samples)
        # For each transform: its class, the exponent that turns its output into power, and its settings.
        transforms = {
            "STFT": (Spectrogram, 1, {"seconds": min(0.5, seconds / 8)}),
            "CWT": (CWT, 2, {"fmin": 1, "n_freqs": 64, "n_times": n_times}),
            "SPWVD": (SPWVD, 1, {"n_freqs": 64, "n_times": n_times}),
        }
        maps: dict[str, dict[str, method_figures.TimeFrequencyMap]] = {
            name: {} for name in self._example_rows
        }
        for name, (kind, exponent, paper_settings) in transforms.items():
            settings = {"sfreq": sfreq, "fmax": min(45, sfreq / 2), **paper_settings}
            # A network of bags resamples the signal first, so its transform does not suit the cohort's rate.
            transform: Any = (
                kind(**settings) if self.run.model.uses_bags else self._find_module(kind, **settings)
            )
            for group, row in self._example_rows.items():
                power = transform(self._read_channel(row)).abs().numpy() ** exponent
                maps[group][name] = (np.asarray(transform.freqs), power)
        figure = method_figures.plot_time_frequency_maps(maps, seconds)
        return CaptionedFigure(figure, "STFT, CWT and SPWVD", self._example_caption)

    def _draw_lcp_images(self) -> CaptionedFigure:
        frontend: Any = self._find_module(SpectrogramLCP)
        pattern = frontend.patterns[0]
        images, counts = {}, {}
        for group, row in self._example_rows.items():
            for transform in frontend.images:
                name = f"{group}, {transform.output}"
                image = _scale_to_unit_range(transform(_scale_to_unit_range(self._read_channel(row))))
                images[name] = image.numpy()
                counts[name] = np.bincount(
                    pattern.labels(image).numpy().ravel(), minlength=pattern.points + 2
                )
        caption = (
            f"{self._example_caption} Each pattern compares a pixel with {pattern.points} neighbours. "
            "The bar marked x counts the non-uniform patterns, which are not used."
        )
        figure = method_figures.plot_lcp_images(images, counts)
        return CaptionedFigure(figure, "Images and histograms for local configuration patterns", caption)

    def _draw_filter_responses(self) -> CaptionedFigure:
        frontend = self._find_module(WaveletL1)
        taps = frontend.get_low_pass(torch.zeros(1)).double().numpy()
        if frontend.rotations is not None:
            caption = "These are the filters that were learned in the first fold."
        else:
            caption = f"Each filter has {len(taps)} taps."
        figure = method_figures.plot_filter_responses(taps, frontend.levels, self.cohort.sfreq)
        return CaptionedFigure(figure, "Frequency responses of the wavelet filters", caption)

    def _draw_modes(self) -> CaptionedFigure:
        decomposition = self._find_module(MVMD)
        modes = {}
        for group, row in self._example_rows.items():
            channel = list(get_recorded_channels(self.cohort, row)).index(self._channel)
            modes[group] = decomposition(self._read_segment(row))[:, channel].numpy()
        figure = method_figures.plot_modes(modes, self.cohort.sfreq)
        return CaptionedFigure(figure, "Multivariate variational mode decomposition", self._example_caption)

    def _draw_entropy_by_scale(self) -> CaptionedFigure:
        frontend = self._find_module(MultiscaleEntropy)
        entropies = {}
        for group, rows in self._middle_rows.items():
            segments = map(self._read_segment, rows[:_MAX_SUBJECTS_PER_GROUP])
            entropies[group] = np.array([frontend(segment).mean(0).numpy() for segment in segments])
        name = type(frontend.entropy).__name__.replace("Entropy", " entropy")
        caption = (
            f"The modes are summed in the direction {frontend.direction.replace('_', ' ')}, and the entropy "
            "is averaged over channels. Points show the mean and standard deviation over up to "
            f"{_MAX_SUBJECTS_PER_GROUP} subjects per group, using each subject's middle segment."
        )
        return CaptionedFigure(
            method_figures.plot_entropy_by_scale(entropies, name), "Entropy by scale", caption
        )

    def _draw_curves(self) -> CaptionedFigure | None:
        curves = self.run.curves
        if not curves:
            return None
        model = self.run.model
        model = model.wrapped_model or model
        if "train_accuracy" not in next(iter(curves.values())).columns or model.uses_bags:
            figure = unwrap(figures.plot_training_curves)(curves)
            return CaptionedFigure(figure, "Loss by step", "Each line shows one fold.")
        fold_scores = self.run.metrics["segment"]["per_fold"]
        accuracies = {(scores["repeat"], scores["fold"]): scores["accuracy"] for scores in fold_scores}
        curves_by_iteration, test_accuracies = [], []
        for split in self.run.splits:
            curve = curves[split.name]
            steps = model.count_steps_per_epoch(len(split.train), "validation_loss" in curve.columns)
            curves_by_iteration.append(curve.with_columns(iteration=pl.col("epoch") * steps))
            test_accuracies.append(accuracies[split.repeat, split.fold])
        caption = (
            "Each line shows one fold, and each point the mean over one epoch. "
            "The test segments are scored once, after training."
        )
        figure = method_figures.plot_accuracy_by_iteration(curves_by_iteration, test_accuracies)
        return CaptionedFigure(figure, "Accuracy by iteration", caption)

    def _draw_confusion(self) -> CaptionedFigure | None:
        metrics = self.run.metrics
        if "confusion" not in metrics["segment"]:
            return None
        plot = unwrap(figures.plot_confusion_matrix)
        figure = plot(metrics["segment"]["confusion"], metrics["n_repeats"], self.run.groups)
        caption = f"The cells count segments, not subjects. The model was evaluated by {self._protocol}."
        return CaptionedFigure(figure, "Confusion matrix of segments", caption)

    def _draw_roc(self) -> CaptionedFigure | None:
        predictions = self.run.predictions
        if "probability" not in predictions.columns:
            return None
        figure = unwrap(figures.plot_roc)({self.run.record["name"]: predictions})
        caption = f"The curve is over segments, not subjects. The model was evaluated by {self._protocol}."
        return CaptionedFigure(figure, "ROC curve of segments", caption)

    def _draw_accuracy_by_fold(self) -> CaptionedFigure | None:
        if not self.cohort.target.has_groups:
            return None
        figure = unwrap(figures.plot_fold_accuracies)(self.run.current_metrics)
        return CaptionedFigure(figure, "Accuracy by fold", f"The model was evaluated by {self._protocol}.")

    def _draw_accuracy_by_features(self) -> CaptionedFigure | None:
        table = score_feature_counts(self.run, self.cohort)
        if table is None:
            return None
        caption = (
            f"Accuracy is over the test segments of the first {min(CURVE_FOLDS, len(self.run.finished))} "
            f"folds of {self._protocol}. Features are ranked on each fold's training segments, and the "
            "classifier is not tuned. The highest point is an optimistic estimate."
        )
        figure = method_figures.plot_accuracy_by_feature_count(table)
        return CaptionedFigure(figure, "Accuracy by number of features", caption)

    def _draw_top_features(self) -> CaptionedFigure | None:
        if not self.cohort.target.has_groups or "top_names" not in self.run.overview:
            return None
        figure = unwrap(signal_figures.plot_top_features)(self.run.overview, self.run.groups)
        caption = (
            "The boxes summarise one mean value per subject. The features were selected using all subjects."
        )
        return CaptionedFigure(figure, "Features that differ most", caption)

    @cached_property
    def _modules(self) -> list[nn.Module]:
        """The torch modules of the run's model. For a network, these have the first fold's weights."""
        model = self.run.model
        if model.trainer_arguments is not None:
            network = next(self.run.fold_models()).to_torch_module()
            if network:
                return list(network.cpu().modules())
        frontends = [call_with_accepted(factory, **self.cohort.geometry) for factory in model.frontends]
        return [module for frontend in frontends for module in frontend.modules()]

    def _find_module(self, kind: type[Module], **settings: Any) -> Module:
        """Return the model's first torch module of the class ``kind``, or else ``kind(**settings)``."""
        for module in self._modules:
            if type(module) is kind:
                return module
        return kind(**settings)

    @cached_property
    def _channel(self) -> int:
        """The channel that is shown: Cz if the first recording has it, and otherwise its first channel."""
        recorded = get_recorded_channels(self.cohort, 0)
        return next((index for index in recorded if self.cohort.channels[index] == "Cz"), recorded[0])

    @cached_property
    def _middle_rows(self) -> dict[str, np.ndarray]:
        """For each group, the index of every subject's middle segment.

        Subjects who lack the plotted channel are omitted.
        """
        cohort = self.cohort
        by_subject = cohort.table.with_row_index("row").group_by("subject", maintain_order=True)
        middle_rows = by_subject.agg(pl.col("row").get(pl.len() // 2))["row"]
        rows = np.array([row for row in middle_rows if self._channel in get_recorded_channels(cohort, row)])
        if not cohort.target.has_groups:
            return {"All subjects": rows}
        names = figures.format_group_names(self.run.groups)
        rows_by_group = {name: rows[cohort.labels[rows] == label] for label, name in enumerate(names)}
        return {name: group_rows for name, group_rows in rows_by_group.items() if len(group_rows)}

    @cached_property
    def _example_rows(self) -> dict[str, int]:
        """For each group, the index of an example segment: the middle segment with the median amplitude."""
        examples = {}
        for group, rows in self._middle_rows.items():
            amplitudes = self.cohort.signals[rows, self._channel].std(-1)
            examples[group] = int(rows[amplitudes.argsort()[len(rows) // 2]])
        return examples

    @property
    def _example_caption(self) -> str:
        channel = self.cohort.channels[self._channel]
        return f"The figure shows channel {channel} of one segment of median amplitude from each group."

    def _read_channel(self, row: int) -> torch.Tensor:
        return torch.tensor(self.cohort.signals[row, self._channel])

    def _read_segment(self, row: int) -> torch.Tensor:
        """Return a segment ``(channel, time)`` with only the channels that its recording has."""
        return torch.tensor(self.cohort.signals[row][list(get_recorded_channels(self.cohort, row))])


def _scale_to_unit_range(values: torch.Tensor) -> torch.Tensor:
    return (values - values.min()) / (values.max() - values.min()).clamp(min=1e-30)
