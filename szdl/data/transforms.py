"""Random transforms of a training batch of signals, which ``model.augmentation`` composes.

Each takes ``(batch, channel, time)`` in microvolts, draws its random numbers on the batch's device, and
returns a new tensor. A transform that needs the labels takes them as its second argument.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from szdl.errors import SzdlError, first_line

_LABEL_ARGUMENTS = {"labels", "label", "y", "targets", "target"}


@dataclass
class Noise:
    """Adds white Gaussian noise.

    Args:
        level: The noise's standard deviation, as a fraction of that of each channel of the segment.
    """

    level: float = 0.1

    def __call__(self, signal: Tensor) -> Tensor:
        return signal + self.level * signal.std(-1, keepdim=True) * torch.randn_like(signal)


@dataclass
class Gain:
    """Multiplies by a factor from ``1 / (1 + change)`` to ``1 + change``, uniform on a logarithmic scale.

    Args:
        change: The largest relative increase.
        per_channel: Draw a factor for each channel, instead of one for each segment.
    """

    change: float = 0.2
    per_channel: bool = False

    def __post_init__(self) -> None:
        if self.change < 0:
            raise SzdlError(f"Gain's change={self.change} must be 0 or more.")

    def __call__(self, signal: Tensor) -> Tensor:
        exponents = _draw_symmetric(signal, len(signal), signal.shape[1] if self.per_channel else 1, 1)
        return signal * (exponents * math.log1p(self.change)).exp()


@dataclass(kw_only=True)
class FrequencyShift:
    """Moves the spectrum of all channels of a segment up or down by one random amount.

    With ``z`` the analytic signal, the result is ``Re(z exp(2 pi i shift t))``. Each channel keeps its mean.

    Args:
        sfreq: The sampling rate, in hertz.
        max_shift: The largest shift, in hertz.
    """

    sfreq: float
    max_shift: float = 0.5

    def __call__(self, signal: Tensor) -> Tensor:
        n_samples = signal.shape[-1]
        time = torch.arange(n_samples, device=signal.device) / self.sfreq
        angle = 2 * math.pi * self.max_shift * _draw_symmetric(signal, len(signal), 1, 1) * time
        mean = signal.mean(-1, keepdim=True)
        spectrum = torch.fft.rfft(signal - mean)
        hilbert = torch.fft.irfft(torch.complex(spectrum.imag, -spectrum.real), n_samples)
        return (signal - mean) * angle.cos() - hilbert * angle.sin() + mean


@dataclass
class PhaseSurrogate:
    """Randomises the phase of each frequency, by the same angle in all channels (Prichard and Theiler 1994).

    Power spectra and cross-spectra stay as they are, and the waveform is lost. Do not use it on evoked
    responses.

    Args:
        probability: The share of segments that are replaced by a surrogate.
    """

    probability: float = 0.5

    def __call__(self, signal: Tensor) -> Tensor:
        n_samples = signal.shape[-1]
        spectrum = torch.fft.rfft(signal)
        bins = torch.arange(spectrum.shape[-1], device=signal.device)
        has_phase = (bins > 0) & (2 * bins < n_samples)  # The mean and the Nyquist frequency are real.
        angle = math.pi * _draw_symmetric(signal, len(signal), 1, len(bins)) * has_phase
        surrogate = torch.fft.irfft(spectrum * torch.complex(angle.cos(), angle.sin()), n_samples)
        return torch.where(_select_segments(signal, self.probability), surrogate, signal)


@dataclass
class SegmentMixing:
    """Builds new segments from time slices of segments of the same class (Lotte 2015).

    Each slice keeps its position in time.

    A regression has no classes. There the pieces come from the segments with the same or the nearest target,
    and the new target is the mean over the pieces.

    Args:
        probability: The share of segments that are replaced by a mixture.
        pieces: The number of pieces of equal length.
    """

    probability: float = 0.5
    pieces: int = 4

    def __post_init__(self) -> None:
        if self.pieces < 2:
            raise SzdlError(f"SegmentMixing's pieces={self.pieces} must be 2 or more.")

    def __call__(self, signal: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        batch_size, _, n_samples = signal.shape
        is_regression = labels.is_floating_point()
        distances = (labels[:, None] - labels).abs()
        is_donor = distances == 0
        if is_regression:
            nearest = distances.masked_fill(is_donor, math.inf).amin(1, keepdim=True)
            is_donor = distances <= nearest
        lots = torch.rand(batch_size, self.pieces, batch_size, device=signal.device)
        donors = lots.masked_fill(~is_donor[:, None], -1).argmax(-1)  # (batch, piece)
        piece_of_sample = torch.arange(n_samples, device=signal.device) * self.pieces // n_samples
        donors = donors.index_select(1, piece_of_sample)  # (batch, time)

        mean = signal.mean(-1, keepdim=True)  # Different offsets would leave a step at each joint.
        mixture = (signal - mean).gather(0, donors[:, None].expand_as(signal)) + mean
        is_mixed = _select_segments(signal, self.probability)
        if is_regression:
            labels = torch.where(is_mixed.flatten(), labels[donors].mean(1), labels)
        return torch.where(is_mixed, mixture, signal), labels


class Compose:
    """Applies transforms in order, and checks what each returns.

    Args:
        transforms: Functions, callable objects or torch modules. Each returns the signals, or the signals and
            the labels. A transform receives the labels if its second parameter is required, or has a name
            such as ``labels``, ``y`` or ``target``.
    """

    def __init__(self, transforms: Sequence[Callable[..., Any]] = ()) -> None:
        self.steps = [(transform, _takes_labels(transform)) for transform in transforms]

    def __call__(self, signal: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Transform signals ``(batch, channel, time)`` and their labels ``(batch,)``."""
        for transform, takes_labels in self.steps:
            if isinstance(transform, nn.Module):
                transform.to(signal.device)
            try:
                result = transform(signal, labels) if takes_labels else transform(signal)
            except (TypeError, ValueError, IndexError, AttributeError) as error:
                raise SzdlError(
                    f"model.augmentation.transforms: {_get_name(transform)} fails on signals of the shape "
                    f"{tuple(signal.shape)} ({first_line(error)}). It must take the signals, and may take "
                    "the labels as a second argument."
                ) from error
            outputs = result if isinstance(result, tuple | list) else (result, labels)
            if [getattr(output, "shape", None) for output in outputs] != [signal.shape, labels.shape]:
                raise SzdlError(
                    f"model.augmentation.transforms: {_get_name(transform)} must return signals of the shape "
                    f"that it was given, {tuple(signal.shape)}, alone or with a label for each segment."
                )
            signal, labels = outputs
        return signal, labels


def _takes_labels(transform: Callable[..., Any]) -> bool:
    function = transform.forward if isinstance(transform, nn.Module) else transform
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # torch's built-in functions have no signature.
        return False
    if len(parameters) < 2:
        return False
    second = parameters[1]
    is_positional = second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
    return is_positional and (second.default is second.empty or second.name in _LABEL_ARGUMENTS)


def _get_name(transform: Any) -> str:
    function = getattr(transform, "func", transform)
    return getattr(function, "__name__", type(function).__name__)


def _draw_symmetric(like: Tensor, *shape: int) -> Tensor:
    """Draw uniform numbers from -1 to 1 on the device of ``like``."""
    return 2 * torch.rand(shape, device=like.device) - 1


def _select_segments(signal: Tensor, probability: float) -> Tensor:
    """Choose each segment with this probability. The mask has the shape ``(batch, 1, 1)``."""
    return torch.rand(len(signal), 1, 1, device=signal.device) < probability
