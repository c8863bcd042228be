"""Local configuration patterns, a texture feature of images, and their use on spectrograms."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from szdl.errors import SzdlError
from szdl.frontends.base import (
    FrontEnd,
    call_checkpointed,
    can_use_cpu_kernel,
    count_items_per_tile,
    get_constant,
    require_positive,
)
from szdl.frontends.relaxed import (
    RelaxedFrontEnd,
    check_temperature,
    compute_step,
    compute_step_logit,
    make_learnable_offset,
)
from szdl.frontends.stft import STFT

_REFINEMENT_STEPS = 6


class LCP(RelaxedFrontEnd):
    """The local configuration patterns of Guo, Zhao and Pietikäinen (2011).

    Each pixel has ``points`` neighbours on a circle, which are interpolated bilinearly. If the neighbours
    that are at least as bright as the pixel form one arc, the pixel's pattern is uniform, and its label is
    their number. Other pixels, and those at the border, are dropped. For each label::

        a = argmin sum_pixels (pixel - a . neighbours)^2
        features = |DFT(a)|, and then the number of pixels

    A singular fit takes the solution of minimum norm. With fewer than ``points`` pixels, ``|DFT(a)|`` is 0.
    The input has the shape ``(..., height, width)``, and the output ``(..., (points + 1)^2)``, with no unit.

    Args:
        radius: The radius of the circle, in pixels.
        points: The number of neighbours, from 2 to 30.
        temperature: The width of the sigmoids that replace the comparisons, in the image's unit. Each pixel
            then counts towards every label, weighted by the probability of that label. None gives the exact
            feature.
        trainable: Whether to learn a threshold for the comparison with the neighbours.
        straight_through: Whether to return the exact value with the smooth value's gradient.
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
        self.radius = radius
        self.points = points
        self.border = math.ceil(radius - 1e-6)
        self.threshold = make_learnable_offset(trainable)
        parts = [*(f"DFT {index}" for index in range(points)), "count"]
        self.names = [
            f"LCP({radius:g},{points}) label {label} {part}" for label in range(points + 1) for part in parts
        ]

    def estimate_footprint_at(self, signal: Tensor, temperature: float | None) -> int:
        n_pixels = signal.shape[1] * signal.shape[2]
        if temperature is None and can_use_cpu_kernel(signal):
            return n_pixels + 8 * (self.points + 1) ** 3
        return 3 * n_pixels * (self.points + 1) ** 2

    def label_pixels(self, image: Tensor) -> Tensor:
        """Label each pixel inside the border with the number of its neighbours that are at least as bright.

        Args:
            image: Shape ``(..., height, width)``.

        Returns:
            Integers of shape ``(..., height - 2 * border, width - 2 * border)``. A pixel whose pattern is not
            uniform has the label ``points + 1``.
        """
        image = image.double()
        level = self._crop_interior(image).unsqueeze(-3)
        if self.threshold is not None:
            level = level + self.threshold
        bits = self._interpolate_neighbours(image) >= level
        n_transitions = (bits != bits.roll(1, -3)).sum(-3)
        return torch.where(n_transitions <= 2, bits.sum(-3), self.points + 1)

    def transform_at(self, signal: Tensor, temperature: float | None) -> Tensor:
        if min(signal.shape[1:]) <= 2 * self.border:
            raise SzdlError(
                f"An image of {signal.shape[1]} x {signal.shape[2]} has no pixel inside a border of "
                f"{self.border}. Use longer segments or a smaller radius."
            )
        moments, counts = self._compute_moments(signal, temperature)
        coefficients = _solve_minimum_norm(moments, ridge=1e-12 + (temperature or 0) ** 2 / 10)
        count_temperature = None if temperature is None else 10 * temperature
        has_enough_pixels = compute_step(counts - (self.points - 0.5), count_temperature)
        magnitudes = torch.fft.fft(coefficients).abs() * has_enough_pixels.unsqueeze(-1)
        return torch.cat([magnitudes, counts.unsqueeze(-1)], -1).flatten(1).to(signal.dtype)

    def _compute_moments(self, images: Tensor, temperature: float | None) -> tuple[Tensor, Tensor]:
        """Return, for each image and label, the summed outer products of (neighbours, pixel) and the count.

        Their shapes are ``(image, label, points + 1, points + 1)`` and ``(image, label)``.
        """
        if temperature is None and can_use_cpu_kernel(images):
            from szdl.frontends.kernels import lcp, run_kernel

            threshold = 0.0 if self.threshold is None else self.threshold.item()
            offsets = _make_circle_offsets(self.radius, self.points)
            return run_kernel(lcp.compute_moments, images, offsets, self.border, threshold)

        # Work in horizontal strips, so that memory does not grow with the image.
        height, margin = images.shape[1], 2 * self.border
        row_footprint = len(images) * self.estimate_footprint_at(images, temperature) // height
        rows_per_strip = count_items_per_tile(images, row_footprint)
        strips = [
            images.narrow(1, top, min(rows_per_strip + margin, height - top))
            for top in range(0, height - margin, rows_per_strip)
        ]
        if len(strips) == 1:
            results = [self._compute_strip_moments(images, temperature)]
        else:
            results = [call_checkpointed(self._compute_strip_moments, strip, temperature) for strip in strips]
        moments, counts = zip(*results, strict=True)
        return torch.stack(moments).sum(0), torch.stack(counts).sum(0)

    def _compute_strip_moments(self, image: Tensor, temperature: float | None) -> tuple[Tensor, Tensor]:
        """Compute the results of ``_compute_moments`` for one horizontal strip of the images, in torch."""
        if temperature is None:
            image = image.double()
        centre = self._crop_interior(image).flatten(1).unsqueeze(1)  # (image, 1, pixel)
        neighbours = self._interpolate_neighbours(image).flatten(2)  # (image, point, pixel)
        if temperature is None:
            all_labels = torch.arange(self.points + 1, device=image.device).unsqueeze(1)
            weights = (self.label_pixels(image).flatten(1).unsqueeze(1) == all_labels).double()
        else:
            weights = self._compute_label_probabilities(neighbours - centre, temperature)
        values = torch.cat([neighbours, centre], 1)
        moments = (weights.unsqueeze(2) * values.unsqueeze(1)).flatten(1, 2) @ values.mT
        return moments.unflatten(1, (self.points + 1, -1)).double(), weights.sum(2).double()

    def _compute_label_probabilities(self, differences: Tensor, temperature: float) -> Tensor:
        """Return ``(image, label, pixel)`` from the neighbours' differences ``(image, point, pixel)``."""
        if self.threshold is not None:
            differences = differences - self.threshold
        logits = compute_step_logit(differences, temperature)
        patterns, pattern_to_label = get_constant(_make_uniform_patterns, self.points, like=differences)
        log_probabilities = patterns @ logits + functional.logsigmoid(-logits).sum(1, keepdim=True)
        # The floor avoids denormal numbers, which are slow.
        return pattern_to_label @ log_probabilities.clamp(min=-50).exp()

    def _crop_interior(self, image: Tensor, down: int = 0, right: int = 0) -> Tensor:
        """Return the part of the image inside the border, displaced by a number of pixels."""
        height, width = (size - 2 * self.border for size in image.shape[-2:])
        return image.narrow(-2, self.border + down, height).narrow(-1, self.border + right, width)

    def _interpolate_neighbours(self, image: Tensor) -> Tensor:
        """Return each interior pixel's neighbours, with the shape ``(..., point, height, width)``."""

        # The form a + w (b - a) keeps a flat patch exactly flat, so that its ties remain ties.
        def interpolate_across(row: int, column: float) -> Tensor:
            left, right = math.floor(column), math.ceil(column)
            start = self._crop_interior(image, row, left)
            step = self._crop_interior(image, row, right) - self._crop_interior(image, row, left)
            return start + (column - left) * step

        neighbours = []
        for row, column in _make_circle_offsets(self.radius, self.points).tolist():
            top, bottom = math.floor(row), math.ceil(row)
            upper, lower = interpolate_across(top, column), interpolate_across(bottom, column)
            neighbours.append(upper + (row - top) * (lower - upper))
        return torch.stack(neighbours, -3)


class SpectrogramLCP(FrontEnd):
    """The ``LCP`` features of a series' STFT images, as in Koh and colleagues (2022).

    The series and each image are scaled to the range from 0 to 1. The input has the shape ``(..., time)``,
    and the output ``(..., feature)``. The defaults give 371 features for each of the two images.

    Args:
        window: The length of the STFT's frames in samples. The frames do not overlap.
        n_fft: The length to which a frame is padded with zeros.
        circles: The ``radius`` and the ``points`` of each ``LCP``.
        images: The outputs of ``STFT`` to use.
        temperature: The width of the sigmoids that make each ``LCP`` differentiable. None gives exact
            features.
        trainable: Whether each ``LCP`` learns a threshold for its comparisons. This needs a temperature.
        straight_through: Whether to return the exact value with the smooth value's gradient.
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
                radius=radius,
                points=points,
                temperature=temperature,
                trainable=trainable,
                straight_through=straight_through,
            )
            for radius, points in circles
        ]
        self.patterns = torch.nn.ModuleList(patterns)
        self.names = [f"{kind} {name}" for kind in images for pattern in patterns for name in pattern.names]
        self.pixels_per_sample = n_fft / (2 * window)
        self.min_length = window

    def estimate_footprint(self, signal: Tensor) -> int:
        return math.ceil(4 * self.pixels_per_sample * signal.shape[-1])

    def transform(self, signal: Tensor) -> Tensor:
        signal = _scale_to_unit_range(signal)
        images = torch.stack([_scale_to_unit_range(stft(signal)) for stft in self.images], 1)
        return torch.cat([lcp(images) for lcp in self.patterns], -1).flatten(1)


def _scale_to_unit_range(items: Tensor) -> Tensor:
    """Scale each item to the range from 0 to 1. A constant item becomes zero."""
    axes = tuple(range(1, items.ndim))
    items = items - items.amin(axes, keepdim=True)
    ranges = items.amax(axes, keepdim=True)
    return items / torch.where(ranges > 0, ranges, 1)


def _make_circle_offsets(radius: float, points: int) -> np.ndarray:
    """Return each neighbour's offset in rows and columns. Offsets that are nearly integers are rounded."""
    angles = 2 * np.pi * np.arange(points) / points
    offsets = radius * np.stack([-np.sin(angles), np.cos(angles)], 1)
    return np.where(np.abs(offsets - offsets.round()) < 1e-6, offsets.round(), offsets)


def _make_uniform_patterns(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the bits ``(pattern, point)`` of every uniform pattern, and the matrix ``(label, pattern)``."""
    arcs = {
        tuple(np.roll(np.arange(points) < n_ones, rotation))
        for n_ones in range(points + 1)
        for rotation in range(points)
    }
    patterns = np.array(sorted(arcs), float)
    return patterns, (patterns.sum(1) == np.arange(points + 1)[:, None]).astype(float)


def _solve_minimum_norm(moments: Tensor, ridge: float) -> Tensor:
    """Return the minimum-norm solution of the normal equations ``G a = b`` that ``moments`` holds.

    ``torch.linalg.pinv`` would give the same result, but forces a GPU to synchronise with the CPU.

    With ``e`` the ridge, ``(G + e)^-1 G (G + e)^-1`` inverts the eigenvalues of ``G`` that are well above
    ``e``, and is zero on its null space. Iterative refinement removes the bias that ``e`` leaves.
    """
    points = moments.shape[-1] - 1
    gram, target = moments.narrow(-2, 0, points).split([points, 1], -1)
    trace = gram.diagonal(0, -2, -1).sum(-1)[..., None, None]
    scale = torch.where(trace > 1e-200, trace, 1)
    gram, target = gram / scale, target / scale
    identity = torch.eye(points, dtype=gram.dtype, device=gram.device)
    inverse = torch.linalg.inv_ex(gram + ridge * identity).inverse
    solution = torch.zeros_like(target)
    for _ in range(_REFINEMENT_STEPS):
        step = inverse @ (target - gram @ solution)
        solution = solution + step - ridge * (inverse @ step)
    return solution.squeeze(-1)
