"""What the fold models use, measured on the subjects that each did not see.

Both measures rest on levelling: scaling a channel's spectrum so that, at some frequencies, every subject
has the same power there. What the right diagnosis then loses in probability is the importance of those
frequencies at that channel. Levelling keeps phases, so it does not show a use of connectivity alone.
For a model of evoked responses, it is the subjects' averages and phase locking that are made the same.
"""

from typing import Any

import numpy as np
import torch
from captum.attr import IntegratedGradients
from scipy.fft import dct, idct
from torch import Tensor

from szdl.data.cohort import Cohort
from szdl.design.folds import group_means
from szdl.errors import SzdlError
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Split
from szdl.files import write_json
from szdl.models.base import Model
from szdl.models.families.bags import bag_size, bags_of
from szdl.models.families.evoked import EvokedModel
from szdl.models.families.responses import Responses, responses
from szdl.models.families.summaries import rows_by
from szdl.models.training.devices import default_device
from szdl.models.training.extraction import apply_in_batches
from szdl.progress import track
from szdl.spectrum import BANDS

_STEPS = 8


class _Levelling:
    """An invertible short-time transform, and the log gains that bring each subject to the training mean."""

    def __init__(self, cohort: Cohort) -> None:
        self.length = cohort.signals.shape[-1]
        self.width = max(4, min(round(cohort.sfreq), self.length // 2))
        self.freqs = np.fft.rfftfreq(self.width, 1 / cohort.sfreq)
        self.times = np.arange(self.length // (self.width // 2) + 1) * (self.width // 2) / cohort.sfreq
        powers = apply_in_batches(
            lambda x: self.forward(x).abs().square().mean(-1),
            cohort.signals,
            torch.device("cpu"),
            64,
            "Spectra",
        )
        means, _, self.unit = group_means(powers, cohort.subjects)
        self.levels = np.log(means + 1e-12) / 2

    def log_gains(self, rows: np.ndarray, train: np.ndarray) -> Tensor:
        """``(row, channel, freq, 1)``."""
        target = self.levels[np.unique(self.unit[train])].mean(0)
        return torch.from_numpy((target - self.levels[self.unit[rows]]).clip(-5, 5)).float()[..., None]

    def _settings(self, like: Tensor) -> dict[str, Any]:
        return {
            "n_fft": self.width,
            "hop_length": self.width // 2,
            "window": torch.hann_window(self.width, device=like.device),
        }

    def forward(self, signal: Tensor) -> Tensor:
        return torch.stft(signal.flatten(0, 1), **self._settings(signal), return_complex=True).unflatten(
            0, signal.shape[:2]
        )

    def apply(self, signal: Tensor, log_gains: Tensor) -> Tensor:
        spectrum = (self.forward(signal) * log_gains.exp()).flatten(0, 1)
        return torch.istft(spectrum, **self._settings(signal), length=self.length).reshape(signal.shape)


def explain(run: Run, cohort: Cohort, segments: int = 2) -> dict[str, Any]:
    """Write explanation.json and return it, from ``segments`` of each subject held out in the first repeat.

    ``importance`` is ``[channel][band]``. For a network, ``attribution`` is ``[freq][frame]`` and
    ``spectrum`` is ``[channel][freq]``, both from integrated gradients. A network of bags is shown one bag of
    each subject, and a model of evoked responses all their trials.
    """
    if segments < 1:
        raise SzdlError(f"--segments {segments} must be 1 or more.")
    levelling = _Levelling(cohort)
    edges = {"slow": (0, 1), **BANDS, "above 45 Hz": (45, np.inf)}
    edges = {name: band for name, band in edges.items() if _within(levelling.freqs, band).any()}
    members = {name: _within(levelling.freqs, band) for name, band in edges.items()}
    bands = np.array(list(members.values()), float)

    total, count, is_network, levelled = np.zeros(()), 0, False, "power"
    for split in track([split for split in run.splits if split.repeat == 0], "Explaining"):
        model = run.fold_model(split.name)
        if isinstance(evoked := getattr(model, "fitted", model), EvokedModel):
            total = total + _evoked_losses(evoked, cohort, split, list(edges.values()))
            count, levelled = count + len(split.test), "response"
            continue
        detector = model.differentiable()
        size = bag_size(detector)
        rows = _middle_bags(cohort, split.test, size) if size else _spread(cohort, split.test, segments)
        signal, gains = (
            torch.from_numpy(np.asarray(cohort.signals[rows])),
            levelling.log_gains(rows, split.train),
        )
        signs = 2.0 * cohort.labels[rows] - 1
        if is_network := detector is not None:
            total = total + _attributions(detector, levelling, signal, gains, signs, size or 8)
        else:
            total = total + _losses(model, cohort, rows, levelling, signal, gains, signs, bands)
        count += len(rows)

    mean = total / count
    result: dict[str, Any] = {"channels": cohort.channels, "bands": list(members), "segments": count}
    result["levelled"] = levelled
    if is_network:
        result |= {"freqs": levelling.freqs.tolist(), "times": levelling.times.tolist()}
        result |= {"attribution": mean.sum(0).tolist(), "spectrum": mean.sum(2).tolist()}
        mean = mean.sum(2) @ bands.T
    result["importance"] = mean.tolist()
    result["ranking"] = [
        {
            "channel": cohort.channels[channel],
            "band": list(members)[band],
            "importance": float(mean[channel, band]),
        }
        for channel, band in zip(*np.unravel_index(np.argsort(-mean, axis=None)[:8], mean.shape), strict=True)
    ]
    write_json(run.folder / "explanation.json", result)
    return result


def _spread(cohort: Cohort, rows: np.ndarray, most: int) -> np.ndarray:
    """Up to ``most`` evenly spaced rows of each subject."""
    own = [rows[cohort.subjects[rows] == subject] for subject in np.unique(cohort.subjects[rows])]
    return np.array(
        [part[len(part) // 2] for held in own for part in np.array_split(held, min(most, len(held)))]
    )


def _middle_bags(cohort: Cohort, rows: np.ndarray, size: int) -> np.ndarray:
    """The middle bag of each subject's longest recording, one after another."""
    longest = [max(rows_by(cohort, own, "recording"), key=len) for own in rows_by(cohort, rows, "subject")]
    return np.concatenate([bags[len(bags) // 2] for bags in (bags_of(own, size) for own in longest)])


def _within(freqs: np.ndarray, band: tuple[float, float]) -> np.ndarray:
    return (freqs >= band[0]) & (freqs < band[1])


def _attributions(
    detector: Any, levelling: _Levelling, signal: Tensor, gains: Tensor, signs: np.ndarray, batch_size: int
) -> np.ndarray:
    """``(channel, freq, frame)``, summed over rows: integrated gradients from the levelled signal."""
    device = default_device()
    detector = detector.to(device).requires_grad_(False)

    def support(log_gains: Tensor, signal: Tensor, sign: Tensor) -> Tensor:
        return sign * detector(levelling.apply(signal, log_gains))

    total = 0
    for part, start, sign in zip(
        signal.to(device).split(batch_size),
        gains.to(device).split(batch_size),
        torch.tensor(signs).to(device).split(batch_size),
        strict=True,
    ):
        start = start.expand(-1, -1, -1, len(levelling.times))
        shares = IntegratedGradients(support).attribute(
            torch.zeros_like(start),
            start,
            additional_forward_args=(part, sign),
            n_steps=_STEPS,
            internal_batch_size=len(part),
        )
        total = total + shares.sum(0).detach().cpu().numpy()
    return np.asarray(total)


def _losses(
    model: Model,
    cohort: Cohort,
    rows: np.ndarray,
    levelling: _Levelling,
    signal: Tensor,
    gains: Tensor,
    signs: np.ndarray,
    bands: np.ndarray,
) -> np.ndarray:
    """``(channel, band)``, summed over rows: the probability that levelling takes from the truth."""

    def support(log_gains: Tensor) -> float:
        changed = cohort.with_signals(levelling.apply(signal, log_gains).numpy(), rows)
        return float(signs @ model.predict(changed, np.arange(len(rows))))

    losses = np.full((signal.shape[1], len(bands)), support(torch.zeros_like(gains)))
    for channel, band in track(list(np.ndindex(losses.shape)), "Channels and bands"):
        only = torch.zeros_like(gains)
        only[:, channel] = gains[:, channel] * torch.from_numpy(bands[band]).float()[:, None]
        losses[channel, band] -= support(only)
    return losses


def _evoked_losses(
    model: EvokedModel, cohort: Cohort, split: Split, bands: list[tuple[float, float]]
) -> np.ndarray:
    """``(channel, band)``, summed over rows: what is lost by giving all the training subjects' response."""
    own, seen = (
        responses(cohort, rows, model.conditions, model.window) for rows in (split.test, split.train)
    )
    signs = np.array([(2.0 * cohort.labels[rows] - 1).sum() for rows in own.subjects])
    wave_gap, locking_gap = (
        np.ma.masked_invalid(theirs).mean(0).filled(0) - np.nan_to_num(ours)
        for theirs, ours in [(seen.averages, own.averages), (seen.locking, own.locking)]
    )
    times, cosines = model.window.times, dct(wave_gap, norm="ortho")
    wave_freqs = np.arange(len(times)) / (2 * len(times) * (times[1] - times[0]))
    locking_freqs = np.array([freq for freq, _ in model.window.cells])

    losses = np.full((len(cohort.channels), len(bands)), signs @ model.judge(own))
    for channel, band in np.ndindex(losses.shape):
        averages, locking = own.averages.copy(), own.locking.copy()
        averages[:, :, channel] += idct(
            cosines[:, :, channel] * _within(wave_freqs, bands[band]), norm="ortho"
        )
        locking[:, :, channel] += locking_gap[:, :, channel] * _within(locking_freqs, bands[band])
        losses[channel, band] -= signs @ model.judge(Responses(own.subjects, averages, locking))
    return losses
