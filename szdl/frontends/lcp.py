"""Local configuration patterns (Guo, Zhao and Pietikäinen), as Koh et al. apply them to spectrograms."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from szdl.errors import SzdlError
from szdl.frontends.base import FrontEnd, constant, items_per_tile, recomputed, require_positive, takes_kernel
from szdl.frontends.smooth import Relaxed, at_least, at_least_logit, check_temperature, learned
from szdl.frontends.stft import STFT


class LCP(Relaxed):
    """For each uniform binary pattern, how the centre pixel follows from its circle of neighbours.

    Maps ``(..., height, width)`` to ``(..., (points + 1)^2)``. Label ``k`` holds the pixels with ``k``
    neighbours at least as bright, in one arc. Its block is the DFT magnitudes of the least-squares
    coefficients (minimum-norm if singular, zero under ``points`` pixels), then the pixel count.

    With a temperature, in image units, each pixel weighs in every label by the chance of that label.
    ``trainable`` learns the threshold of the comparison.
    """

    signal_dims = 2

    def __init__(
        self,
        *,
        radius: float,
        points: int,
        temperature: float | None = None,
        trainable: bool = False,
        straight_through: bool = False,
    ) -> None:
        super().__init__(temperature, straight_through)
        require_positive(self, radius=radius)
        check_temperature(self, temperature, trainable)
        if not 2 <= points <= 30:
            raise SzdlError(f"LCP takes 2 to 30 points, not {points}.")
        self.radius, self.points = radius, points
        self.border = math.ceil(radius - 1e-6)
        self.threshold = learned(trainable)
        parts = [*(f"DFT {index}" for index in range(points)), "count"]
        self.names = [
            f"LCP({radius:g},{points}) label {label} {part}" for label in range(points + 1) for part in parts
        ]

    def footprint_at(self, signal: Tensor, temperature: float | None) -> int:
        pixels = signal.shape[1] * signal.shape[2]
        if temperature is None and takes_kernel(signal):
            return pixels + 8 * (self.points + 1) ** 3
        return 3 * pixels * (self.points + 1) ** 2

    def labels(self, image: Tensor) -> Tensor:
        """The exact label of each pixel inside the border; ``points + 1`` if it is not uniform."""
        image = image.double()
        centre = self._shifted(image, 0, 0).unsqueeze(-3)
        bits = self._neighbours(image) >= (centre if self.threshold is None else centre + self.threshold)
        transitions = (bits != bits.roll(1, -3)).sum(-3)
        return torch.where(transitions <= 2, bits.sum(-3), self.points + 1)

    def at(self, signal: Tensor, temperature: float | None) -> Tensor:
        if min(signal.shape[1:]) <= 2 * self.border:
            raise SzdlError(
                f"An image of {signal.shape[1]} x {signal.shape[2]} has no pixel inside a border of "
                f"{self.border}. Use longer segments or a smaller radius."
            )
        if temperature is None and takes_kernel(signal):
            from szdl.frontends.kernels import lcp, run

            threshold = 0.0 if self.threshold is None else self.threshold.item()
            circle = _circle(self.radius, self.points)
            moments, counts = run(lcp.moments, signal, circle, self.border, threshold)
        else:
            # Strips of rows, so that memory does not grow with the image.
            rows = items_per_tile(
                signal, len(signal) * self.footprint_at(signal, temperature) // signal.shape[1]
            )
            height, edge = signal.shape[1], 2 * self.border
            strips = [
                signal.narrow(1, top, min(rows + edge, height - top)) for top in range(0, height - edge, rows)
            ]
            parts = (
                [self._moments(signal, temperature)]
                if len(strips) == 1
                else [recomputed(self._moments, strip, temperature) for strip in strips]
            )
            moments, counts = (torch.stack(part).sum(0) for part in zip(*parts, strict=True))
        coefficients = _minimum_norm_fit(moments, 1e-12 + (temperature or 0) ** 2 / 10)
        enough = at_least(counts - (self.points - 0.5), temperature and 10 * temperature)
        magnitudes = torch.fft.fft(coefficients).abs() * enough.unsqueeze(-1)
        return torch.cat([magnitudes, counts.unsqueeze(-1)], -1).flatten(1).to(signal.dtype)

    def _shifted(self, image: Tensor, down: int, right: int) -> Tensor:
        height, width = (size - 2 * self.border for size in image.shape[-2:])
        return image.narrow(-2, self.border + down, height).narrow(-1, self.border + right, width)

    def _neighbours(self, image: Tensor) -> Tensor:
        """``(..., point, height, width)``. The form ``a + w (b - a)`` keeps a flat patch exactly flat."""
        values = []
        for row, column in _circle(self.radius, self.points).tolist():
            top, left, bottom, right = math.floor(row), math.floor(column), math.ceil(row), math.ceil(column)
            upper, lower = (
                self._shifted(image, at, left)
                + (column - left) * (self._shifted(image, at, right) - self._shifted(image, at, left))
                for at in (top, bottom)
            )
            values.append(upper + (row - top) * (lower - upper))
        return torch.stack(values, -3)

    def _moments(self, image: Tensor, temperature: float | None) -> tuple[Tensor, Tensor]:
        """For each label, the summed outer products of (neighbours, centre), and the count."""
        if temperature is None:
            image = image.double()
        centre, neighbours = (
            self._shifted(image, 0, 0).flatten(1).unsqueeze(1),
            self._neighbours(image).flatten(2),
        )
        if temperature is None:
            every = torch.arange(self.points + 1, device=image.device).unsqueeze(1)
            weights = (self.labels(image).flatten(1).unsqueeze(1) == every).double()
        else:
            difference = (
                neighbours - centre if self.threshold is None else neighbours - centre - self.threshold
            )
            logits = at_least_logit(difference, temperature)
            patterns, label_of = constant(_uniform_patterns, self.points, like=image)
            log_chances = patterns @ logits + functional.logsigmoid(-logits).sum(1, keepdim=True)
            # The floor keeps out denormal numbers, which are slow.
            weights = label_of @ log_chances.clamp(min=-50).exp()
        values = torch.cat([neighbours, centre], 1)
        moments = (weights.unsqueeze(2) * values.unsqueeze(1)).flatten(1, 2) @ values.mT
        return moments.unflatten(1, (self.points + 1, -1)).double(), weights.sum(2).double()


class SpectrogramLCP(FrontEnd):
    """LCP of a series' STFT magnitude and angle images, each scaled to 0..1, at several (radius, points).

    Maps ``(..., time)`` to ``(..., feature)``: 2 x 371 with the paper's settings. ``window`` and ``n_fft``
    count samples, as in the paper.
    """

    def __init__(
        self,
        *,
        window: int = 10,
        n_fft: int = 256,
        circles: Sequence[Sequence[int]] = ((2, 8), (3, 10), (4, 12)),
        images: Sequence[str] = ("magnitude", "angle"),
        temperature: float | None = None,
        trainable: bool = False,
        straight_through: bool = False,
    ) -> None:
        super().__init__()
        self.images = torch.nn.ModuleList(
            STFT(sfreq=1, window=window, n_fft=n_fft, output=kind) for kind in images
        )
        patterns = [
            LCP(
                radius=r,
                points=p,
                temperature=temperature,
                trainable=trainable,
                straight_through=straight_through,
            )
            for r, p in circles
        ]
        self.patterns = torch.nn.ModuleList(patterns)
        self.names = [f"{kind} {name}" for kind in images for pattern in patterns for name in pattern.names]
        self.pixels_per_sample, self.min_length = n_fft / (2 * window), window

    def footprint(self, signal: Tensor) -> int:
        return math.ceil(4 * self.pixels_per_sample * signal.shape[-1])

    def transform(self, signal: Tensor) -> Tensor:
        signal = _unit_range(signal)
        images = torch.stack([_unit_range(image(signal)) for image in self.images], 1)
        return torch.cat([pattern(images) for pattern in self.patterns], -1).flatten(1)


def _unit_range(items: Tensor) -> Tensor:
    axes = tuple(range(1, items.ndim))
    items = items - items.amin(axes, keepdim=True)
    span = items.amax(axes, keepdim=True)
    return items / torch.where(span > 0, span, 1)


def _circle(radius: float, points: int) -> np.ndarray:
    """Each neighbour's (row, column) offset."""
    angles = 2 * np.pi * np.arange(points) / points
    offsets = radius * np.stack([-np.sin(angles), np.cos(angles)], 1)
    return np.where(np.abs(offsets - offsets.round()) < 1e-6, offsets.round(), offsets)


def _uniform_patterns(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Every circular bit string with at most two transitions, and ``(label, pattern)`` membership."""
    arcs = {
        tuple(np.roll(np.arange(points) < ones, turn)) for ones in range(points + 1) for turn in range(points)
    }
    patterns = np.array(sorted(arcs), float)
    return patterns, (patterns.sum(1) == np.arange(points + 1)[:, None]).astype(float)


def _minimum_norm_fit(moments: Tensor, ridge: float) -> Tensor:
    """Solve ``G x = b`` as the pseudo-inverse would, which on a GPU must wait for the host.

    ``(G + e)^-1 G (G + e)^-1`` inverts G well above ``e`` and gives zero on its null space. Refining the
    residual removes the bias that ``e`` leaves.
    """
    points = moments.shape[-1] - 1
    gram, target = moments.narrow(-2, 0, points).split([points, 1], -1)
    trace = gram.diagonal(0, -2, -1).sum(-1)[..., None, None]
    scale = torch.where(trace > 1e-200, trace, 1)
    gram, target = gram / scale, target / scale
    inverse = torch.linalg.inv_ex(
        gram + ridge * torch.eye(points, dtype=gram.dtype, device=gram.device)
    ).inverse
    solution = torch.zeros_like(target)
    for _ in range(6):
        step = inverse @ (target - gram @ solution)
        solution = solution + step - ridge * (inverse @ step)
    return solution.squeeze(-1)
