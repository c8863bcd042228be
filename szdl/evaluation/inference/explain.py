"""Measures which channels and frequency bands a run's fold models use, on each fold's test subjects.

To *equalise* a channel and band is to scale each subject's spectrum there to the mean of the training
subjects, which removes the differences in power between subjects. The importance of that channel and band
is how much worse the prediction then gets: the drop in the probability of the true group, or for regression
the growth of the absolute error, in the target's unit.

Equalising keeps the phases, so it does not reveal a model that uses connectivity alone. For a model of
evoked responses, the subjects' average waveforms and phase locking are equalised instead of their power.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import polars as pl
import torch
from scipy.fft import dct, idct
from scipy.special import expit, logit, softmax, stdtrit
from threadpoolctl import threadpool_limits
from torch import Tensor

from szdl.data.cohort import Cohort
from szdl.data.cohorts.pooled import get_recorded_channels
from szdl.design.folds import average_by_group, encode_as_integers
from szdl.design.target import RegressionTarget, Target
from szdl.errors import SzdlError
from szdl.evaluation.inference.channel_search import Measure, measure_by_bisection, measure_each_channel
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Split
from szdl.files import write_json
from szdl.frontends.nuisance import RemoveNuisance
from szdl.models.base import Model
from szdl.models.families.bags import get_bag_size, split_into_bags
from szdl.models.families.descriptor_linear import LinearDescriptorModel
from szdl.models.families.descriptor_tensors import compute_descriptor_tensor
from szdl.models.families.evoked import EvokedModel
from szdl.models.families.features import FeatureModel
from szdl.models.families.responses import Responses, compute_responses
from szdl.models.families.summaries import group_rows
from szdl.models.training.devices import select_device
from szdl.models.training.extraction import apply_in_batches, select_channelwise, splice_features
from szdl.progress import track
from szdl.spectrum import BANDS

Band = tuple[float, float]

_BANDS = {"slow": (0, 1), **BANDS, "above 45 Hz": (45, np.inf)}
_INTEGRATION_STEPS = 8
_RANKING_LENGTH = 8
_SPECTRUM_BATCH_SAMPLES = 2**19
_PREDICTION_BATCH_SAMPLES = 2**23
# Predicting again for each channel costs the square of their number. The 10-20 system has this many.
_MAX_CHANNELS_FOR_EXACT = 21


def explain(run: Run, cohort: Cohort, segments: int = 2, *, exact: bool = False) -> dict[str, Any]:
    """Measure the importance of each channel and band in the first repeat, and write explanation.json.

    A network is explained by integrated gradients. Any other model predicts again with each channel and
    band equalised in turn. On over 21 channels that would be slow, so ``invariant`` and ``adaptive`` are
    approximated from one gradient, and other models that mix channels by bisection (``channel_search``).

    Args:
        run: A finished run.
        cohort: The cohort on which it was trained.
        segments: The number of segments of each test subject to use. A network of bags uses one bag of
            each subject instead, and a model of evoked responses uses all trials.
        exact: Whether to predict again for each channel and band, however many channels there are.

    Returns:
        The content of explanation.json. ``importance`` is ``[channel][band]``, and ``low`` and ``high`` are
        its 95 % confidence limits over subjects. ``ranking`` lists its largest entries, each with its limits
        and the number of the ``folds`` in which it is positive. A network also has ``attribution``,
        ``[freq][frame]``, and ``spectrum``, ``[channel][freq]``.
    """
    if segments < 1:
        raise SzdlError(f"--segments {segments} must be 1 or more.")
    equalizer = SpectrumEqualizer(cohort)
    bands = {name: band for name, band in _BANDS.items() if _is_in_band(equalizer.freqs, band).any()}
    band_masks = np.array([_is_in_band(equalizer.freqs, band) for band in bands.values()], float)
    may_approximate = not exact and len(cohort.channels) > _MAX_CHANNELS_FOR_EXACT

    totals = _ImportanceTotals(cohort, len(bands))
    methods, equalized = set(), "power"
    attributions = []
    for split in track([split for split in run.splits if split.repeat == 0], "Explaining"):
        model = run.fold_model(split.name)
        inner_model = _unwrap(model)
        if isinstance(inner_model, EvokedModel):
            measure, subject_rows = _make_evoked_measure(inner_model, cohort, split, list(bands.values()))
            search = measure_by_bisection if may_approximate else measure_each_channel
            trial_counts = np.array([len(rows) for rows in subject_rows])
            first_rows = np.array([rows[0] for rows in subject_rows])
            totals.add_fold(first_rows, search(measure, len(cohort.channels), len(bands)), trial_counts)
            methods.add("bisection" if may_approximate else "in turn")
            equalized = "response"
            continue
        detector = model.to_torch_module()
        segments_per_bag = get_bag_size(detector)
        if segments_per_bag:
            rows = _pick_middle_bags(cohort, split.test, segments_per_bag)
        else:
            rows = _pick_evenly_spaced(cohort, split.test, segments)
        signal = torch.from_numpy(np.asarray(cohort.signals[rows]))
        sample = _TestSample(cohort, rows, equalizer, signal, equalizer.compute_log_gains(rows, split.train))
        if detector is not None:
            attribution, row_spectra = _integrate_gradients(detector, sample, segments_per_bag or 8)
            attributions.append(attribution)
            row_importance = row_spectra @ band_masks.T
            methods.add("integrated gradients")
        elif isinstance(inner_model, LinearDescriptorModel) and may_approximate:
            # NumPy and torch alternate quickly here, and the idle threads of each would slow the other.
            with threadpool_limits(1, user_api="blas"):
                row_importance = _approximate_importance(inner_model, sample, band_masks)
            methods.add("one gradient")
        else:
            is_bisected = may_approximate and _mixes_channels(inner_model, cohort)
            search = measure_by_bisection if is_bisected else measure_each_channel
            row_importance = search(
                _make_measure(model, sample, band_masks), len(cohort.channels), len(bands)
            )
            methods.add("bisection" if is_bisected else "in turn")
        totals.add_fold(rows, row_importance, np.ones(len(rows), int))

    n_segments = int(totals.counts.sum())
    explanation: dict[str, Any] = {
        "channels": cohort.channels,
        "bands": list(bands),
        "segments": n_segments,
        "levelled": equalized,
        # Folds may have selected different models. An approximation in any of them is reported.
        "method": min(methods - {"in turn"}, default="in turn"),
    }
    if attributions:
        mean_attribution = np.sum(attributions, 0) / n_segments
        explanation |= {
            "freqs": equalizer.freqs.tolist(),
            "times": equalizer.times.tolist(),
            "attribution": mean_attribution.sum(0).tolist(),
            "spectrum": mean_attribution.sum(2).tolist(),
        }
    explanation |= totals.summarize(list(bands))
    write_json(run.folder / "explanation.json", explanation)
    return explanation


class _ImportanceTotals:
    """Sums the importance within each split group, since only split groups are independent of each other.

    Attributes:
        counts: The number of segments that have been added for each split group.
    """

    def __init__(self, cohort: Cohort, n_bands: int) -> None:
        self._cohort = cohort
        self._group_of_row = encode_as_integers(cohort.split_groups)
        self.counts = np.zeros(self._group_of_row.max() + 1, int)
        self._sums = np.zeros((len(self.counts), len(cohort.channels), n_bands))
        self._subjects: set[str] = set()
        self._fold_signs: list[np.ndarray] = []

    def add_fold(self, rows: np.ndarray, importance: np.ndarray, segment_counts: np.ndarray) -> None:
        """Add one fold's importance, ``(row, channel, band)``, for the segments with the indices ``rows``.

        ``segment_counts`` weights each row. It is 1, or the number of trials if the row stands for a
        subject's evoked response.
        """
        weighted = importance * segment_counts[:, None, None]
        np.add.at(self._sums, self._group_of_row[rows], weighted)
        np.add.at(self.counts, self._group_of_row[rows], segment_counts)
        self._subjects.update(self._cohort.subjects[rows])
        self._fold_signs.append(weighted.sum(0) > 0)

    def summarize(self, bands: list[str]) -> dict[str, Any]:
        """Return the keys of explanation.json that give the importance and its uncertainty."""
        is_tested = self.counts > 0
        importance, margin = estimate_mean_over_groups(self._sums[is_tested], self.counts[is_tested])
        low, high = importance - margin, importance + margin
        if is_tested.sum() < 2:  # One split group gives no interval, and JSON has no NaN.
            low = high = np.full(importance.shape, None)
        positive_folds = np.sum(self._fold_signs, 0)
        order = np.argsort(-importance, axis=None)[:_RANKING_LENGTH]
        ranking = [
            {
                "channel": self._cohort.channels[channel],
                "band": bands[band],
                "importance": float(importance[channel, band]),
                "low": low[channel, band],
                "high": high[channel, band],
                "positive_folds": int(positive_folds[channel, band]),
            }
            for channel, band in zip(*np.unravel_index(order, importance.shape), strict=True)
        ]
        return {
            "subjects": len(self._subjects),
            "folds": len(self._fold_signs),
            "importance": importance.tolist(),
            "low": low.tolist(),
            "high": high.tolist(),
            "ranking": ranking,
        }


def estimate_mean_over_groups(sums: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the mean over segments, with a cluster-robust t interval that treats groups as independent.

    Args:
        sums: The sum over each group's segments, ``(group, ...)``.
        counts: The number of segments in each group, ``(group,)``.

    Returns:
        The mean and the half-width of its 95 % confidence interval, which is NaN for a single group.
    """
    n_groups = len(counts)
    mean = sums.sum(0) / counts.sum()
    if n_groups < 2:
        return mean, np.full(mean.shape, np.nan)
    residuals = sums - np.multiply.outer(counts, mean)
    standard_error = np.sqrt(np.square(residuals).sum(0) * n_groups / (n_groups - 1)) / counts.sum()
    return mean, stdtrit(n_groups - 1, 0.975) * standard_error


class SpectrumEqualizer:
    """Scales the spectra of segments, through an invertible STFT with Hann windows of up to 1 s.

    Args:
        cohort: The cohort, whose subjects' mean spectra are computed at once.

    Attributes:
        freqs: The frequency of each bin in Hz.
        times: The time of each frame in seconds.
    """

    def __init__(self, cohort: Cohort) -> None:
        self._n_samples = cohort.signals.shape[-1]
        self._n_fft = max(4, min(round(cohort.sfreq), self._n_samples // 2))
        self._hop = self._n_fft // 2
        self.freqs = np.fft.rfftfreq(self._n_fft, 1 / cohort.sfreq)
        self.times = np.arange(self._n_samples // self._hop + 1) * self._hop / cohort.sfreq
        powers = apply_in_batches(
            lambda signal: self._compute_stft(signal).abs().square().mean(-1),
            cohort.signals,
            torch.device("cpu"),
            max(1, _SPECTRUM_BATCH_SAMPLES // cohort.signals[0].size),
            "Spectra",
        )
        subject_powers, _, self._subject_of_row = average_by_group(powers, cohort.subjects)
        self._log_amplitudes = np.log(subject_powers + 1e-12) / 2

    def compute_log_gains(self, rows: np.ndarray, train: np.ndarray) -> Tensor:
        """Compute the gains that bring each subject's spectrum to the mean of the training subjects.

        Args:
            rows: The segments to equalise.
            train: The training segments.

        Returns:
            The natural log of the amplitude gains, ``(row, channel, freq, 1)``.
        """
        training_mean = self._log_amplitudes[np.unique(self._subject_of_row[train])].mean(0)
        log_gains = (training_mean - self._log_amplitudes[self._subject_of_row[rows]]).clip(-5, 5)
        return torch.from_numpy(log_gains).float()[..., None]

    def apply_gains(self, signal: Tensor, log_gains: Tensor) -> Tensor:
        """Multiply the segments' STFT by the gains, and transform it back to the time domain.

        Args:
            signal: ``(row, channel, time)``.
            log_gains: The natural log of the amplitude gains, ``(row, channel, freq, frame or 1)``.

        Returns:
            The filtered segments, in the shape of ``signal``.
        """
        spectrum = (self._compute_stft(signal) * log_gains.exp()).flatten(0, 1)
        filtered = torch.istft(spectrum, **self._make_stft_arguments(signal), length=self._n_samples)
        return filtered.reshape(signal.shape)

    def _compute_stft(self, signal: Tensor) -> Tensor:
        spectrum = torch.stft(signal.flatten(0, 1), **self._make_stft_arguments(signal), return_complex=True)
        return spectrum.unflatten(0, signal.shape[:2])

    def _make_stft_arguments(self, signal: Tensor) -> dict[str, Any]:
        window = torch.hann_window(self._n_fft, device=signal.device)
        return {"n_fft": self._n_fft, "hop_length": self._hop, "window": window}


@dataclass
class _TestSample:
    """The test segments on which one fold's model is explained.

    Attributes:
        cohort: The entire cohort.
        rows: The segments' indices in the cohort.
        equalizer: The cohort's equaliser.
        signal: The segments, ``(row, channel, time)``.
        log_gains: The gains that equalise them at all channels and frequencies.
    """

    cohort: Cohort
    rows: np.ndarray
    equalizer: SpectrumEqualizer
    signal: Tensor
    log_gains: Tensor

    @property
    def ideal_outputs(self) -> np.ndarray:
        """What a perfect model would predict for each segment."""
        return self.cohort.target.make_ideal_outputs(self.cohort.labels[self.rows])

    def make_cohort(self, *variants: Tensor) -> Cohort:
        """Stack modified copies of ``signal`` into one cohort, so that a model can predict them in one call.

        Each copy gets its own recording names, so that a model that pools a recording's segments does not mix
        the copies.
        """
        cohort = self.cohort.with_signals(torch.cat(variants).numpy(), np.tile(self.rows, len(variants)))
        if len(variants) > 1:
            variant_numbers = pl.Series(np.arange(len(variants)).repeat(len(self.rows)))
            cohort.table = cohort.table.with_columns(
                recording=pl.format("{} {}", variant_numbers, "recording")
            )
        return cohort

    def predict_variants(self, model: Model, cohort: Cohort) -> list[np.ndarray]:
        """Predict a cohort from ``make_cohort``, and split the outputs by the copy of ``signal``."""
        return np.split(model.predict(cohort, np.arange(len(cohort))), len(cohort) // len(self.rows))


def _pick_evenly_spaced(cohort: Cohort, rows: np.ndarray, max_per_subject: int) -> np.ndarray:
    """Pick up to ``max_per_subject`` evenly spaced segments of each subject from the indices ``rows``."""
    picked = []
    for subject in np.unique(cohort.subjects[rows]):
        subject_rows = rows[cohort.subjects[rows] == subject]
        parts = np.array_split(subject_rows, min(max_per_subject, len(subject_rows)))
        picked += [part[len(part) // 2] for part in parts]
    return np.array(picked)


def _pick_middle_bags(cohort: Cohort, rows: np.ndarray, segments_per_bag: int) -> np.ndarray:
    """Pick one bag of segments per subject, from the middle of their longest recording.

    A bag is a set of segments that a network receives together. Returns the segments' indices.
    """
    picked = []
    for subject_rows in group_rows(cohort, rows, "subject"):
        longest_recording = max(group_rows(cohort, subject_rows, "recording"), key=len)
        bags = split_into_bags(longest_recording, segments_per_bag)
        picked.append(bags[len(bags) // 2])
    return np.concatenate(picked)


def _is_in_band(freqs: np.ndarray, band: Band) -> np.ndarray:
    return (freqs >= band[0]) & (freqs < band[1])


def _unwrap(model: Model) -> Model:
    """Return the single fitted model inside any calibration or model selection."""
    while len(model.fitted_wrapped_models) == 1:
        [model] = model.fitted_wrapped_models
    return model


def _compute_errors(outputs: Any, ideal_outputs: Any) -> Any:
    """Return for each row one minus the true group's probability, or the absolute error of a regression."""
    distance = abs(outputs - ideal_outputs)
    return distance if distance.ndim == 1 else distance.sum(1) / 2


def _compare_outputs(
    variant_outputs: Sequence[np.ndarray], original: np.ndarray, ideal_outputs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Measure the effect of equalising each set of channels, given the model's outputs before and after.

    Returns the increase in error, ``(set, row)``, and the mean change of the outputs, ``(set,)``.
    """
    errors = np.array([_compute_errors(outputs, ideal_outputs) for outputs in variant_outputs])
    changes = np.array([_compute_errors(outputs, original).mean() for outputs in variant_outputs])
    return errors - _compute_errors(original, ideal_outputs), changes


def _integrate_gradients(
    detector: Any, sample: _TestSample, batch_size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Integrate gradients from the equalised to the real signal.

    Returns:
        The attributions summed over segments, ``(channel, freq, frame)``, and summed over STFT frames,
        ``(segment, channel, freq)``.
    """
    from captum.attr import IntegratedGradients  # It takes a second to import.

    device, equalizer = select_device(), sample.equalizer
    detector = detector.to(device).requires_grad_(False)

    def compute_negative_error(log_gains: Tensor, signal: Tensor, ideal_outputs: Tensor) -> Tensor:
        return -_compute_errors(detector(equalizer.apply_gains(signal, log_gains)), ideal_outputs)

    tensors = (sample.signal, sample.log_gains, torch.tensor(sample.ideal_outputs))
    batches = zip(*(tensor.to(device).split(batch_size) for tensor in tensors), strict=True)
    total, row_spectra = 0, []
    for signal, log_gains, ideal_outputs in batches:
        baseline = log_gains.expand(-1, -1, -1, len(equalizer.times))
        attribution = IntegratedGradients(compute_negative_error).attribute(
            torch.zeros_like(baseline),
            baseline,
            additional_forward_args=(signal, ideal_outputs),
            n_steps=_INTEGRATION_STEPS,
            internal_batch_size=len(signal),
        )
        total = total + attribution.sum(0).detach().cpu().numpy()
        row_spectra.append(attribution.sum(3).detach().cpu().numpy())
    return np.asarray(total), np.concatenate(row_spectra)


def _mixes_channels(model: Model, cohort: Cohort) -> bool:
    """Whether a change to one channel may require the features of all channels to be computed again."""
    if not isinstance(model, FeatureModel):
        return True
    return len(select_channelwise(model.frontends, cohort)) < len(model.frontends)


def _make_measure(model: Model, sample: _TestSample, band_masks: np.ndarray) -> Measure:
    """Make the function ``measure(band, channel_sets)`` that ``channel_search`` calls.

    It equalises the power of each set of channels in that band, predicts again, and returns the result of
    ``_compare_outputs``.
    """
    signal, log_gains = sample.signal, sample.log_gains
    # The unchanged signal passes through the STFT too, so that its rounding errors are the same.
    unchanged = sample.equalizer.apply_gains(signal, torch.zeros_like(log_gains))
    unchanged_cohort = sample.make_cohort(unchanged)
    [original] = sample.predict_variants(model, unchanged_cohort)
    channelwise_frontends, sets_per_batch = [], 1
    inner_model = _unwrap(model)
    if isinstance(inner_model, FeatureModel):
        channelwise_frontends = select_channelwise(inner_model.frontends, unchanged_cohort)
        # Much of a classifier's cost is per call rather than per row, so variants are batched.
        sets_per_batch = max(1, _PREDICTION_BATCH_SAMPLES // signal.numel())

    @cache
    def equalize(band: int) -> tuple[Tensor, Cohort]:
        mask = torch.from_numpy(band_masks[band]).float()
        equalized = sample.equalizer.apply_gains(signal, log_gains * mask[:, None])
        return equalized, sample.make_cohort(equalized)

    def measure(band: int, channel_sets: Sequence[range]) -> tuple[np.ndarray, np.ndarray]:
        equalized, equalized_cohort = equalize(band)
        outputs = []
        starts = range(0, len(channel_sets), sets_per_batch)
        for start in track(starts, f"Band {band + 1} of {len(band_masks)}"):
            batch = channel_sets[start : start + sets_per_batch]
            variants = [
                unchanged.slice_scatter(equalized[:, channels], 1, channels.start, channels.stop)
                for channels in batch
            ]
            variant_cohort = sample.make_cohort(*variants)
            del variants  # The cohort has its own copy, and predicting needs the memory.
            # Features of single channels are assembled from those of the two cohorts, not computed again.
            for frontend in channelwise_frontends:
                splice_features(frontend, variant_cohort, unchanged_cohort, equalized_cohort, batch)
            outputs += sample.predict_variants(model, variant_cohort)
        return _compare_outputs(outputs, original, sample.ideal_outputs)

    return measure


def _approximate_importance(
    model: LinearDescriptorModel, sample: _TestSample, band_masks: np.ndarray
) -> np.ndarray:
    """Estimate the increase in error from equalising each channel and band, ``(segment, channel, band)``.

    This is a first-order approximation. The gradient is taken halfway between the real and the equalised
    signal.
    """
    cohort, rows = sample.cohort, sample.rows
    masks = torch.from_numpy(band_masks).float()
    remove_nuisance = RemoveNuisance(sfreq=cohort.sfreq, fmax=model.fmax)
    sites = cohort.design.get_column("site", cohort.subjects[rows])
    outputs = model.predict(sample.make_cohort(sample.signal), np.arange(len(rows)))
    ideal_outputs = sample.ideal_outputs
    scale_by_site = dict(zip(model.sites.tolist(), model.scalings[:, 1], strict=True))
    recordings = cohort.table["recording"].to_numpy()[rows]
    importance = np.zeros((*sample.signal.shape[:2], len(band_masks)))
    for recording in np.unique(recordings):
        positions = np.flatnonzero(recordings == recording)
        first = positions[0]  # The model gives all segments of a recording the same output.
        strengths = torch.full(importance.shape[1:], 0.5, requires_grad=True)
        log_gains = sample.log_gains[positions] * (strengths @ masks)[..., None]
        signal = sample.equalizer.apply_gains(sample.signal[positions], log_gains)
        features = compute_descriptor_tensor(
            signal[:, get_recorded_channels(cohort, rows[first])], remove_nuisance, model.descriptors
        )
        scale = scale_by_site.get(sites[first], model.scalings[:, 1].mean(0))
        scores = features @ torch.from_numpy(model.weights.reshape(len(scale), -1) / scale[:, None]).float()
        gradients = [
            torch.autograd.grad(score, strengths, retain_graph=True)[0].flatten() for score in scores
        ]
        shifted = _shift_output(cohort.target, outputs[first], torch.stack(gradients, 1).double().numpy())
        original_error = _compute_errors(outputs[[first]], ideal_outputs[first])
        added_errors = _compute_errors(shifted, ideal_outputs[first]) - original_error
        importance[positions] = added_errors.reshape(importance.shape[1:])
    return importance


def _shift_output(target: Target, output: np.ndarray, score_changes: np.ndarray) -> np.ndarray:
    """Return what a linear model would output if its decision function changed by ``score_changes``.

    ``score_changes`` is ``(change, score)``. It is added to the logits of a classifier, or to the prediction
    of a regressor.
    """
    if score_changes.shape[1] > 1:
        return softmax(np.log(output + 1e-300) + score_changes, 1)
    if isinstance(target, RegressionTarget):
        return output + score_changes[:, 0]
    return expit(logit(output) + score_changes[:, 0])


def _make_evoked_measure(
    model: EvokedModel, cohort: Cohort, split: Split, bands: list[Band]
) -> tuple[Measure, Sequence[np.ndarray]]:
    """Make the ``measure`` function of ``channel_search`` for a model of evoked responses.

    At the given channels and band, that function replaces each test subject's response by the training
    subjects' mean response, and predicts again.

    Returns:
        The function, which gives one error per test subject, and the indices of each subject's trials.
    """
    test = compute_responses(cohort, split.test, model.conditions, model.window)
    train = compute_responses(cohort, split.train, model.conditions, model.window)
    ideal_outputs = cohort.target.make_ideal_outputs(cohort.labels[[rows[0] for rows in test.subjects]])
    waveform_offsets = _subtract_from_training_mean(train.averages, test.averages)
    locking_offsets = _subtract_from_training_mean(train.locking, test.locking)
    # Waveforms are split into bands by a discrete cosine transform.
    times, offset_spectra = model.window.times, dct(waveform_offsets, norm="ortho")
    waveform_freqs = np.arange(len(times)) / (2 * len(times) * (times[1] - times[0]))
    locking_freqs = np.array([freq for freq, _ in model.window.cells])

    original = model.predict_responses(test)

    def predict_equalized(band: Band, channels: range) -> np.ndarray:
        averages, locking = test.averages.copy(), test.locking.copy()
        band_spectra = offset_spectra[:, :, channels] * _is_in_band(waveform_freqs, band)
        averages[:, :, channels] += idct(band_spectra, norm="ortho")
        locking[:, :, channels] += locking_offsets[:, :, channels] * _is_in_band(locking_freqs, band)
        return model.predict_responses(Responses(test.subjects, averages, locking))

    def measure(band: int, channel_sets: Sequence[range]) -> tuple[np.ndarray, np.ndarray]:
        outputs = [predict_equalized(bands[band], channels) for channels in channel_sets]
        return _compare_outputs(outputs, original, ideal_outputs)

    return measure, test.subjects


def _subtract_from_training_mean(train: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Return the training subjects' mean minus each test subject's values. NaN marks a missing condition."""
    return np.ma.masked_invalid(train).mean(0).filled(0) - np.nan_to_num(test)
