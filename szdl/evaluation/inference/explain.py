"""What the fold models use, measured on the subjects that each did not see.

Every measure rests on levelling (see ``levelling.py``). What the prediction then loses is the importance of
those frequencies at that channel: the right group's probability, or a number's closeness, in its own units.
Levelling keeps phases, so it does not show a use of connectivity alone. For a model of evoked responses, it
is the subjects' averages and phase locking that are made the same.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import torch
from scipy.fft import dct, idct
from scipy.special import expit, logit, softmax
from threadpoolctl import threadpool_limits
from torch import Tensor

from szdl.data.cohort import Cohort
from szdl.data.cohorts.pooled import own_channels
from szdl.design.target import Number, Target
from szdl.errors import SzdlError
from szdl.evaluation.inference.levelling import Levelling
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Split
from szdl.files import write_json
from szdl.frontends.steady import Steady
from szdl.models.base import Model
from szdl.models.families.bags import bag_size, bags_of
from szdl.models.families.descriptor_tensors import described
from szdl.models.families.evoked import EvokedModel
from szdl.models.families.features import FeatureModel
from szdl.models.families.invariant import Invariant
from szdl.models.families.responses import Responses, responses
from szdl.models.families.summaries import rows_by
from szdl.models.families.wrapper import Wrapper
from szdl.models.training.devices import default_device
from szdl.models.training.extraction import channelwise, splice
from szdl.progress import track
from szdl.spectrum import BANDS

_STEPS = 8
_BATCH_SAMPLES = 2**23
# A prediction for each channel costs the square of their number. These are the 10-20 system's.
_MOST_CHANNELS_IN_TURN = 21


@dataclass
class _Sample:
    """Held-out ``rows`` of ``cohort``, their signals, and the log gains that level them."""

    cohort: Cohort
    rows: np.ndarray
    levelling: Levelling
    signal: Tensor
    gains: Tensor

    @property
    def ideal(self) -> np.ndarray:
        return self.cohort.target.ideal(self.cohort.labels[self.rows])

    def cohort_of(self, *signals: Tensor) -> Cohort:
        """The rows once for each of ``signals``. Each further copy is of recordings of its own."""
        cohort = self.cohort.with_signals(torch.cat(signals).numpy(), np.tile(self.rows, len(signals)))
        if len(signals) > 1:
            copies = pl.Series(np.arange(len(signals)).repeat(len(self.rows)))
            cohort.table = cohort.table.with_columns(recording=pl.format("{} {}", copies, "recording"))
        return cohort

    def errors(self, model: Model, cohort: Cohort) -> np.ndarray:
        """Summed over the rows of each copy in a ``cohort_of``."""
        outputs = np.split(model.predict(cohort, np.arange(len(cohort))), len(cohort) // len(self.rows))
        return np.array([_errors(own, self.ideal).sum() for own in outputs])


def explain(run: Run, cohort: Cohort, segments: int = 2, *, exact: bool = False) -> dict[str, Any]:
    """Write explanation.json and return it, from ``segments`` of each subject held out in the first repeat.

    ``importance`` is ``[channel][band]``. For a network, ``attribution`` is ``[freq][frame]`` and
    ``spectrum`` is ``[channel][freq]``, both from integrated gradients. A network of bags is shown one bag of
    each subject, and a model of evoked responses all their trials. Any other model predicts anew for each
    channel and band; but on more than 21 channels ``invariant`` takes one gradient, unless ``exact``.
    """
    if segments < 1:
        raise SzdlError(f"--segments {segments} must be 1 or more.")
    levelling = Levelling(cohort)
    edges = {"slow": (0, 1), **BANDS, "above 45 Hz": (45, np.inf)}
    edges = {name: band for name, band in edges.items() if _within(levelling.freqs, band).any()}
    members = {name: _within(levelling.freqs, band) for name, band in edges.items()}
    bands = np.array(list(members.values()), float)
    in_turn = exact or len(cohort.channels) <= _MOST_CHANNELS_IN_TURN

    total, count, method, levelled = np.zeros(()), 0, "in turn", "power"
    maps = []
    for split in track([split for split in run.splits if split.repeat == 0], "Explaining"):
        model = run.fold_model(split.name)
        if isinstance(core := _unwrapped(model), EvokedModel):
            total = total + _evoked_losses(core, cohort, split, list(edges.values()))
            count, levelled = count + len(split.test), "response"
            continue
        detector = model.differentiable()
        size = bag_size(detector)
        rows = _middle_bags(cohort, split.test, size) if size else _spread(cohort, split.test, segments)
        signal = torch.from_numpy(np.asarray(cohort.signals[rows]))
        sample = _Sample(cohort, rows, levelling, signal, levelling.log_gains(rows, split.train))
        if detector is not None:
            maps.append(_attributions(detector, sample, size or 8))
            total, method = total + maps[-1].sum(2) @ bands.T, "integrated gradients"
        elif isinstance(core, Invariant) and not in_turn:
            # NumPy and torch take short turns here, and the idle threads of each would slow the other's.
            with threadpool_limits(1, user_api="blas"):
                total, method = total + _estimated_losses(core, sample, bands), "one gradient"
        else:
            total = total + _losses(model, sample, bands)
        count += len(rows)

    mean = total / count
    result: dict[str, Any] = {"channels": cohort.channels, "bands": list(members), "segments": count}
    result |= {"levelled": levelled, "method": method}
    if maps:
        shares = np.sum(maps, 0) / count
        result |= {"freqs": levelling.freqs.tolist(), "times": levelling.times.tolist()}
        result |= {"attribution": shares.sum(0).tolist(), "spectrum": shares.sum(2).tolist()}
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


def _unwrapped(model: Model) -> Model:
    """The one model within a calibration or a choice."""
    while isinstance(model, Wrapper) and len(model.fitted_members) == 1:
        [model] = model.fitted_members
    return model


def _errors(outputs: Any, ideal: Any) -> Any:
    """For each row, the probability that the right group lacks, or how far the number is off."""
    distance = abs(outputs - ideal)
    return distance if distance.ndim == 1 else distance.sum(1) / 2


def _attributions(detector: Any, sample: _Sample, batch_size: int) -> np.ndarray:
    """``(channel, freq, frame)``, summed over rows: integrated gradients from the levelled signal."""
    from captum.attr import IntegratedGradients  # It takes a second to import.

    device, levelling = default_device(), sample.levelling
    detector = detector.to(device).requires_grad_(False)

    def support(log_gains: Tensor, signal: Tensor, ideal: Tensor) -> Tensor:
        return -_errors(detector(levelling.apply(signal, log_gains)), ideal)

    total = 0
    for part, start, ideal in zip(
        *(
            whole.to(device).split(batch_size)
            for whole in (sample.signal, sample.gains, torch.tensor(sample.ideal))
        ),
        strict=True,
    ):
        start = start.expand(-1, -1, -1, len(levelling.times))
        shares = IntegratedGradients(support).attribute(
            torch.zeros_like(start),
            start,
            additional_forward_args=(part, ideal),
            n_steps=_STEPS,
            internal_batch_size=len(part),
        )
        total = total + shares.sum(0).detach().cpu().numpy()
    return np.asarray(total)


def _losses(model: Model, sample: _Sample, bands: np.ndarray) -> np.ndarray:
    """``(channel, band)``, summed over rows: what levelling each, in turn, adds to the error."""
    signal, gains, core = sample.signal, sample.gains, _unwrapped(model)
    plain = sample.levelling.apply(signal, torch.zeros_like(gains))
    before, channels = sample.cohort_of(plain), range(signal.shape[1])
    apart, at_once = [], 1
    if isinstance(core, FeatureModel):  # Much of what a classifier costs is for the call, not for its rows.
        apart, at_once = channelwise(core.frontends, before), max(1, _BATCH_SAMPLES // signal.numel())
    losses = np.zeros((len(channels), len(bands)))
    for band, members in enumerate(torch.from_numpy(bands).float()):
        levelled = sample.levelling.apply(signal, gains * members[:, None])
        after = sample.cohort_of(levelled)
        for start in track(channels[::at_once], f"Band {band + 1} of {len(bands)}"):
            own = channels[start : start + at_once]
            changed = sample.cohort_of(*(plain.select_scatter(levelled[:, one], 1, one) for one in own))
            for factory in apart:
                splice(factory, changed, before, after, own)
            losses[own, band] = sample.errors(model, changed)
    return losses - sample.errors(model, before)


def _estimated_losses(model: Invariant, sample: _Sample, bands: np.ndarray) -> np.ndarray:
    """As ``_losses``, but the ridge's scores move along their gradient, taken with all half levelled."""
    cohort, rows, members = sample.cohort, sample.rows, torch.from_numpy(bands).float()
    steady, sites = (
        Steady(sfreq=cohort.sfreq, fmax=model.fmax),
        cohort.design.column("site", cohort.subjects[rows]),
    )
    outputs, ideal = model.predict(sample.cohort_of(sample.signal), np.arange(len(rows))), sample.ideal
    scales = dict(zip(model.sites.tolist(), model.scalings[:, 1], strict=True))
    recordings = cohort.table["recording"].to_numpy()[rows]
    losses = np.zeros((sample.signal.shape[1], len(bands)))
    for own in (np.flatnonzero(recordings == name) for name in np.unique(recordings)):
        first, shares = own[0], torch.full(losses.shape, 0.5, requires_grad=True)
        signal = sample.levelling.apply(sample.signal[own], sample.gains[own] * (shares @ members)[..., None])
        features = described(signal[:, own_channels(cohort, rows[first])], steady, model.descriptors)
        scale = scales.get(sites[first], model.scalings[:, 1].mean(0))
        scores = features @ torch.from_numpy(model.weights.reshape(len(scale), -1) / scale[:, None]).float()
        steps = [torch.autograd.grad(score, shares, retain_graph=True)[0].flatten() for score in scores]
        moved = _moved(cohort.target, outputs[first], torch.stack(steps, 1).double().numpy())
        gained = _errors(moved, ideal[first]) - _errors(outputs[own[:1]], ideal[first])
        losses += len(own) * gained.reshape(losses.shape)
    return losses


def _moved(target: Target, output: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A ridge's output after each of ``steps``, ``(step, score)``, in the scores that gave it."""
    if steps.shape[1] > 1:
        return softmax(np.log(output + 1e-300) + steps, 1)
    return output + steps[:, 0] if isinstance(target, Number) else expit(logit(output) + steps[:, 0])


def _evoked_losses(
    model: EvokedModel, cohort: Cohort, split: Split, bands: list[tuple[float, float]]
) -> np.ndarray:
    """``(channel, band)``, summed over rows: what is lost by giving all the training subjects' response."""
    own, seen = (
        responses(cohort, rows, model.conditions, model.window) for rows in (split.test, split.train)
    )
    sizes = np.array([len(rows) for rows in own.subjects])
    ideal = cohort.target.ideal(cohort.labels[[rows[0] for rows in own.subjects]])
    wave_gap, locking_gap = (
        np.ma.masked_invalid(theirs).mean(0).filled(0) - np.nan_to_num(ours)
        for theirs, ours in [(seen.averages, own.averages), (seen.locking, own.locking)]
    )
    times, cosines = model.window.times, dct(wave_gap, norm="ortho")
    wave_freqs = np.arange(len(times)) / (2 * len(times) * (times[1] - times[0]))
    locking_freqs = np.array([freq for freq, _ in model.window.cells])

    losses = np.full((len(cohort.channels), len(bands)), -sizes @ _errors(model.judge(own), ideal))
    for channel, band in np.ndindex(losses.shape):
        averages, locking = own.averages.copy(), own.locking.copy()
        averages[:, :, channel] += idct(
            cosines[:, :, channel] * _within(wave_freqs, bands[band]), norm="ortho"
        )
        locking[:, :, channel] += locking_gap[:, :, channel] * _within(locking_freqs, bands[band])
        losses[channel, band] += sizes @ _errors(
            model.judge(Responses(own.subjects, averages, locking)), ideal
        )
    return losses
