"""Random changes to a training batch, made on the device that holds it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from szdl.errors import SzdlError


@dataclass
class Augmentation:
    """The settings under ``model.augmentation``. All but ``stripes`` are fractions, and 0 turns one off.

    Args:
        time_shift: The largest circular shift, as a fraction of the segment's length.
        channel_dropout: The probability that a channel is set to zero.
        time_mask: The widest stretch of time that is set to zero, as a fraction of the input's width.
        frequency_mask: The widest band that is set to zero, as a fraction of the image's height.
        stripes: The number of masks of each kind, drawn separately for each channel as in torchaudio's
            SpecAugment. With None, a segment gets one mask of each kind, which all its channels share.
    """

    time_shift: float = 0
    channel_dropout: float = 0
    time_mask: float = 0
    frequency_mask: float = 0
    stripes: int | None = None

    def __post_init__(self) -> None:
        if self.stripes is not None and self.stripes < 1:
            raise SzdlError(f"model.augmentation.stripes={self.stripes} must be 1 or more, or null.")
        for name, value in vars(self).items():
            if name != "stripes" and not 0 <= value < 1:
                raise SzdlError(
                    f"model.augmentation.{name}={value} must be a fraction that is at least 0 and below 1."
                )

    @property
    def changes_signals(self) -> bool:
        """Whether ``augment_signals`` does anything, so that the front-end's input differs in each epoch."""
        return bool(self.time_shift or self.channel_dropout)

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

    def _mask_axis(self, inputs: Tensor, axis: int, max_fraction: float) -> Tensor:
        if self.stripes is None:
            return _apply_shared_mask(inputs, axis, max_fraction)
        from torchaudio.functional import mask_along_axis_iid

        maps = inputs if inputs.ndim > 3 else inputs[..., None, :]
        width_bound = int(max_fraction * maps.shape[axis]) + 1  # torchaudio's widths stay below the bound.
        for _ in range(self.stripes):
            maps = mask_along_axis_iid(maps, width_bound, 0.0, maps.ndim + axis)
        return maps.reshape(inputs.shape)


def _apply_shared_mask(inputs: Tensor, axis: int, max_fraction: float) -> Tensor:
    """Set one random stripe of each item to zero, at the same position in all its channels."""
    size = inputs.shape[axis]
    relative_width, relative_start = torch.rand(2, len(inputs), 1, device=inputs.device)
    width = relative_width * max_fraction * size
    distance_from_start = torch.arange(size, device=inputs.device) - relative_start * (size - width)
    is_kept = (distance_from_start < 0) | (distance_from_start >= width)
    mask_shape = [len(inputs)] + [1] * (inputs.ndim - 1)
    mask_shape[axis] = size
    return inputs * is_kept.reshape(mask_shape)
