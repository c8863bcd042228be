"""Random changes to a training batch, made on the device that holds it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from szdl.data.transforms import FrequencyShift, Gain, Noise, PhaseSurrogate, SegmentMixing
from szdl.errors import SzdlError
from szdl.specs import AS_DATA, added


@dataclass
class Augmentation:
    """The settings under ``model.augmentation``. A value of 0 turns one off.

    The signals are changed first, then the front-end's output is masked, and then pairs of items are mixed.

    Args:
        time_shift: The largest circular shift, as a fraction of the segment's length.
        channel_dropout: The probability that a channel is set to zero.
        time_mask: The longest time interval that is set to zero, as a fraction of the input's width.
        frequency_mask: The widest band that is set to zero, as a fraction of the image's height.
        stripes: The number of masks of each kind, drawn separately for each channel as in torchaudio's
            SpecAugment. With None, a segment gets one mask of each kind, which all its channels share.
        mixup: The parameter of the beta distribution from which mixup draws its weight (Zhang et al. 2018).
        cutmix: The beta parameter of CutMix, which swaps a rectangle between two images, or a time interval
            between two waveforms (Yun et al. 2019). If both are set, each batch gets either mixup or CutMix,
            at random.
        noise: The standard deviation of added white noise, as a fraction of each channel's.
        gain: The largest relative change of a segment's amplitude.
        frequency_shift: The largest shift of the spectrum, in hertz.
        phase_surrogate: The probability that a segment's phases are randomised.
        segment_mixing: The probability that a segment is put together from pieces of segments of its class.
        transforms: Further transforms of the signals, as specs, classes, functions or objects. They run in
            order after those above. See ``szdl.data.transforms``.
    """

    time_shift: float = 0
    channel_dropout: float = 0
    time_mask: float = 0
    frequency_mask: float = 0
    stripes: int | None = None
    mixup: float = added(0)
    cutmix: float = added(0)
    noise: float = added(0)
    gain: float = added(0)
    frequency_shift: float = added(0)
    phase_surrogate: float = added(0)
    segment_mixing: float = added(0)
    transforms: list[Any] = added([], **AS_DATA)

    def __post_init__(self) -> None:
        if self.stripes is not None and self.stripes < 1:
            raise SzdlError(f"model.augmentation.stripes={self.stripes} must be 1 or more, or null.")
        for name in ("mixup", "cutmix", "noise", "gain", "frequency_shift"):
            if not 0 <= (value := getattr(self, name)) < math.inf:
                raise SzdlError(f"model.augmentation.{name}={value} must be 0 or more.")
        for name in ("phase_surrogate", "segment_mixing"):
            if not 0 <= (value := getattr(self, name)) <= 1:
                raise SzdlError(f"model.augmentation.{name}={value} must be a probability, from 0 to 1.")
        if not isinstance(self.transforms, list | tuple):
            self.transforms = [] if self.transforms is None else [self.transforms]
        for name in ("time_shift", "channel_dropout", "time_mask", "frequency_mask"):
            if not 0 <= (value := getattr(self, name)) < 1:
                raise SzdlError(
                    f"model.augmentation.{name}={value} must be a fraction that is at least 0 and below 1."
                )

    @property
    def changes_signals(self) -> bool:
        """Whether ``augment_signals`` does anything, so that the front-end's input differs in each epoch."""
        return bool(self.time_shift or self.channel_dropout)

    def build_transforms(self, sfreq: float) -> list[Callable[..., Any]]:
        """Build the built-in signal transforms whose setting is not 0, such as ``noise`` and ``gain``.

        ``sfreq`` is the sampling rate of the signals, in hertz.
        """
        candidates: list[tuple[float, Callable[..., Any]]] = [
            (self.segment_mixing, SegmentMixing(self.segment_mixing)),
            (self.phase_surrogate, PhaseSurrogate(self.phase_surrogate)),
            (self.frequency_shift, FrequencyShift(sfreq=sfreq, max_shift=self.frequency_shift)),
            (self.gain, Gain(self.gain)),
            (self.noise, Noise(self.noise)),
        ]
        return [transform for strength, transform in candidates if strength]

    def augment_signals(self, signal: Tensor) -> Tensor:
        """Apply the time shift and the channel dropout to raw signals, shape ``(batch, channel, time)``."""
        batch_size, n_channels, n_samples = signal.shape
        if self.time_shift:
            max_shift = int(self.time_shift * n_samples)
            shifts = torch.randint(-max_shift, max_shift + 1, (batch_size, 1, 1), device=signal.device)
            sample_indices = (torch.arange(n_samples, device=signal.device) + shifts) % n_samples
            signal = signal.gather(-1, sample_indices.expand_as(signal))
        if self.channel_dropout:
            is_kept = torch.rand(batch_size, n_channels, 1, device=signal.device) >= self.channel_dropout
            signal = signal * is_kept
        return signal

    def augment_inputs(self, inputs: Tensor) -> Tensor:
        """Apply the time and frequency masks to the front-end's output.

        Args:
            inputs: Images, shape ``(batch, ..., frequency, time)``, or waveforms, ``(batch, channel, time)``.

        Returns:
            The masked inputs, in the same shape.
        """
        if self.time_mask:
            inputs = self._mask_axis(inputs, -1, self.time_mask)
        if self.frequency_mask:
            if inputs.ndim < 4:
                raise SzdlError("This model takes no images, so set model.augmentation.frequency_mask=0.")
            inputs = self._mask_axis(inputs, -2, self.frequency_mask)
        return inputs

    def mix_pairs(self, inputs: Tensor, labels: Tensor, rng: np.random.Generator) -> tuple[Any, ...]:
        """Apply mixup or CutMix to pairs of items, in place, since a batch of images is costly to copy.

        Each item of the batch's first half is paired with one of the second. An odd last item stays as it is.

        Args:
            inputs: Images, shape ``(batch, ..., frequency, time)``, or waveforms, ``(batch, channel, time)``.
            labels: The class index or regression target of each item, shape ``(batch,)``.
            rng: Draws the weight and the rectangle on the host, so that the step need not wait for a GPU.

        Returns:
            ``(inputs, labels)`` if nothing is mixed. Otherwise also the label of each item's partner, and the
            share of each item that comes from its partner, which is one number of at most 0.5.
        """
        if not (self.mixup or self.cutmix):
            return inputs, labels
        if 0 in inputs.stride():  # A front-end has repeated a plane without copying it.
            inputs = inputs.contiguous()
        half = len(inputs) // 2
        first, second = inputs[:half], inputs[half : 2 * half]
        uses_cutmix = self.cutmix and (not self.mixup or rng.random() < 0.5)
        alpha = self.cutmix if uses_cutmix else self.mixup
        draw = float(rng.beta(alpha, alpha))
        share = min(draw, 1 - draw)  # The larger share would only swap the two items of each pair.
        if uses_cutmix:
            share = _exchange_rectangle(first, second, share, rng)
        else:
            first.lerp_(second, share)
            second.lerp_(first, share / (1 - share))  # This weight allows for what ``first`` now holds.
        partner_labels = torch.cat([labels[half : 2 * half], labels[:half], labels[2 * half :]])
        return inputs, labels, partner_labels, share

    def _mask_axis(self, inputs: Tensor, axis: int, max_fraction: float) -> Tensor:
        if self.stripes is None:
            return _apply_shared_mask(inputs, axis, max_fraction)
        from torchaudio.functional import mask_along_axis_iid

        maps = inputs if inputs.ndim > 3 else inputs[..., None, :]
        width_bound = int(max_fraction * maps.shape[axis]) + 1  # torchaudio's widths stay below the bound.
        for _ in range(self.stripes):
            maps = mask_along_axis_iid(maps, width_bound, 0.0, maps.ndim + axis)
        return maps.reshape(inputs.shape)


def _exchange_rectangle(first: Tensor, second: Tensor, share: float, rng: np.random.Generator) -> float:
    """Swap a random rectangle between two batches in place, at the same position in all channels (CutMix).

    The rectangle covers about the fraction ``share`` of each item. Return the exact fraction.
    """
    axes = [-2, -1] if first.ndim > 3 else [-1]
    exact_share = 1.0
    for axis in axes:
        size = first.shape[axis]
        length = int(size * share ** (1 / len(axes)))
        start = int(rng.integers(size - length + 1))
        first, second = first.narrow(axis, start, length), second.narrow(axis, start, length)
        exact_share *= length / size
    first_copy = first.clone()
    first.copy_(second)
    second.copy_(first_copy)
    return exact_share


def _apply_shared_mask(inputs: Tensor, axis: int, max_fraction: float) -> Tensor:
    """Zero one random interval along ``axis`` in each item, at the same position in all its channels."""
    size = inputs.shape[axis]
    relative_width, relative_start = torch.rand(2, len(inputs), 1, device=inputs.device)
    width = relative_width * max_fraction * size
    distance_from_start = torch.arange(size, device=inputs.device) - relative_start * (size - width)
    is_kept = (distance_from_start < 0) | (distance_from_start >= width)
    mask_shape = [len(inputs)] + [1] * (inputs.ndim - 1)
    mask_shape[axis] = size
    return inputs * is_kept.reshape(mask_shape)
