"""The hypotheses of ``model=adaptive``: the feature sets, regions and features that an effect may lie in.

The features are the *descriptors* of ``descriptors.py``, and a named set of them is a *block*.

A narrow or regional change of power is spread over several descriptors. *Contrasts* gather it into one
feature: each is a smooth weighting of the log spectrum, at one channel, in one region or over all channels.
They are linear in the descriptors, so the fitted model is too.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from szdl.data.readers.channels import canonical_channel
from szdl.models.families.descriptors import list_band_names, list_coupling_bands, list_frequencies

# The blocks of the diffuse hypothesis, which are those of ``invariant``.
DIFFUSE_BLOCKS = ("spectrum", "coupling", "lag", "comodulation", "patterns")
# Each region's channels, as a pattern of upper-case 10-10 names.
REGIONS = {
    "frontal": r"(FP|AF|F)(Z|\d+)",
    "central": r"(FC|C|CP)(Z|\d)",
    "left temporal": r"(FT|T|TP)[79]|[FP][79]",
    "right temporal": r"(FT|T|TP)(8|10)|[FP](8|10)",
    "parietal": r"(CP|P)(Z|[1-6])",
    "occipital": r"(PO|O|I)(Z|\d+)",
    "posterior": r"(P|PO|O|I)(Z|\d+)",
    "left": r"(FP|AF|F|FC|FT|C|T|CP|TP|P|PO|O|I)[13579]",
    "right": r"(FP|AF|F|FC|FT|C|T|CP|TP|P|PO|O|I)([2468]|10)",
}
# The standard deviations of the contrasts' windows, in octaves.
WINDOW_OCTAVES = (0.15, 0.35, 0.8)
# The prior probabilities of small effects in all blocks, mainly in one block, and mainly in one region.
DIFFUSE_PRIOR, BLOCK_PRIOR, REGION_PRIOR = 0.3, 0.15, 0.1


@dataclass
class Candidates:
    """A family of features of which any one may have a large effect, such as band power at each channel.

    All families have the same prior probability.

    Attributes:
        start: The index of the family's first column. It has one column for each combination of a location
            and a measure.
        locations: Where on the scalp the features are, such as ``at F3``.
        measures: What they measure, such as ``beta power``.
        is_measure_first: Whether the columns are ordered by measure and then by location, instead of the
            reverse.
        is_regional: Whether the locations are regions.
    """

    start: int
    locations: Sequence[str]
    measures: Sequence[str]
    is_measure_first: bool = False
    is_regional: bool = False

    @property
    def columns(self) -> np.ndarray:
        """The indices of the family's columns in the feature matrix."""
        return self.start + np.arange(len(self.locations) * len(self.measures))

    def name_column(self, column: int) -> str:
        """Return the name of the feature in a column, such as ``beta power at F3``."""
        if self.is_measure_first:
            measure, location = divmod(column - self.start, len(self.locations))
        else:
            location, measure = divmod(column - self.start, len(self.measures))
        return f"{self.measures[measure]} {self.locations[location]}"


class Hypotheses:
    """Lists the feature columns that each hypothesis of ``model=adaptive`` involves.

    The columns are a recording's features (descriptors), followed by contrasts, which are smooth weighted
    sums of the log spectrum.

    Args:
        channels: The channels' names. Those of the 10-10 system are assigned to regions.
        fmax: The highest frequency of the descriptors, in hertz.
        block_widths: The number of features in each block, in their order.
        scales: What each descriptor has been divided by, ``(feature,)``.

    Attributes:
        diffuse: The columns of the hypothesis that many features each have a small effect.
        blocks: The columns of each block, by name.
        regions: The columns that involve each region, by name.
        candidates: The families of features that may have a large effect.
    """

    def __init__(
        self, channels: Sequence[str], fmax: float, block_widths: Mapping[str, int], scales: np.ndarray
    ) -> None:
        self._n_descriptors = len(scales)
        block_columns = np.split(np.arange(len(scales)), np.cumsum(list(block_widths.values()))[:-1])
        self.blocks = dict(zip(block_widths, block_columns, strict=True))
        self.diffuse = np.concatenate([self.blocks[name] for name in DIFFUSE_BLOCKS])
        self._spectrum = self.blocks["spectrum"]
        self._spectrum_scales = scales[self._spectrum]

        region_masks = find_regions(channels)
        self.regions = {name: self._select_channels(mask) for name, mask in region_masks.items()}
        self._spatial = _make_spatial_contrasts(len(channels), list(region_masks.values()))
        measures, self._spectral = _make_spectral_contrasts(list_frequencies(fmax))

        at_channels = [f"at {channel}" for channel in channels]
        in_regions = [f"in the {name} channels" for name in region_masks]
        pairs = [
            f"of {channels[first]} with {'the other channels' if first == second else channels[second]}"
            for first, second in np.column_stack(np.triu_indices(len(channels))).tolist()
        ]
        bands = [f"from {low:g} to {high:g} Hz" for low, high in list_coupling_bands(fmax)]
        first_channel = len(scales) + len(measures)
        families = [
            Candidates(len(scales), ["over all channels"], measures),
            Candidates(first_channel, at_channels, measures),
            Candidates(first_channel + len(channels) * len(measures), in_regions, measures, is_regional=True),
            Candidates(
                self.blocks["topography"][0], at_channels, [f"{name} power" for name in list_band_names(fmax)]
            ),
            Candidates(self.blocks["coupling"][0], pairs, [f"coupling {band}" for band in bands], True),
            Candidates(self.blocks["lag"][0], pairs, [f"lagged coupling {band}" for band in bands], True),
        ]
        self.candidates = [family for family in families if family.locations]
        self.blocks["mean spectrum"] = families[0].columns

    def _select_channels(self, is_selected: np.ndarray) -> np.ndarray:
        """Return the indices of the selected channels' feature columns, and of connectivity among them."""
        first, second = np.triu_indices(len(is_selected))
        is_within = is_selected[first] & is_selected[second]
        parts = [
            self.blocks[name].reshape(len(is_selected), -1)[is_selected]
            for name in ("spectrum", "patterns", "topography")
        ]
        parts += [self.blocks[name].reshape(-1, len(first))[:, is_within] for name in ("coupling", "lag")]
        return np.concatenate([part.ravel() for part in parts])

    @property
    def kernel_priors(self) -> np.ndarray:
        """The relative prior probabilities of the diffuse hypothesis, each block and each region."""
        block_priors = [BLOCK_PRIOR / len(self.blocks) for _ in self.blocks]
        region_priors = [REGION_PRIOR / len(self.regions) for _ in self.regions]
        return np.array([DIFFUSE_PRIOR, *block_priors, *region_priors])

    @property
    def candidate_priors(self) -> np.ndarray:
        """Each column's relative prior probability of a large effect."""
        priors = np.zeros(self._n_descriptors + len(self._spatial) * len(self._spectral))
        for family in self.candidates:
            priors[family.columns] = 1 / len(family.columns)
        return priors

    def add_contrasts(self, inputs: np.ndarray) -> np.ndarray:
        """Append the contrasts to standardised descriptors ``(row, feature)``."""
        spectra = inputs[:, self._spectrum] * self._spectrum_scales
        spectra = spectra.reshape(len(inputs), self._spatial.shape[1], -1)
        return np.hstack([inputs, (self._spatial @ spectra @ self._spectral.T).reshape(len(inputs), -1)])

    def fold_contrasts(self, weights: np.ndarray) -> np.ndarray:
        """Absorb the contrast columns' weights into the weights of the spectrum features they are made from.

        ``weights`` has the shape ``(model, column)``. The result gives the same scores without
        ``add_contrasts``.
        """
        folded, contrast_weights = np.hsplit(weights.copy(), [self._n_descriptors])
        contrast_weights = contrast_weights.reshape(len(weights), len(self._spatial), -1)
        spectrum_weights = (self._spatial.T @ contrast_weights @ self._spectral).reshape(len(weights), -1)
        folded[:, self._spectrum] += spectrum_weights * self._spectrum_scales
        return folded


def find_regions(channels: Sequence[str]) -> dict[str, np.ndarray]:
    """Return a boolean channel mask for each scalp region, by name.

    A region is omitted if it contains fewer than two of the channels, or all of them.
    """
    masks = {
        name: np.array([bool(re.fullmatch(pattern, canonical_channel(channel))) for channel in channels])
        for name, pattern in REGIONS.items()
    }
    return {name: mask for name, mask in masks.items() if 2 <= mask.sum() < len(channels)}


def _make_spatial_contrasts(n_channels: int, region_masks: Sequence[np.ndarray]) -> np.ndarray:
    """Return spatial filters of shape ``(contrast, channel)``.

    The first is the mean over all channels. Then come each channel minus that mean, and each region's mean
    minus that mean.
    """
    mean = np.full(n_channels, 1 / n_channels)
    return np.vstack([mean, np.eye(n_channels) - mean, *(mask / mask.sum() - mean for mask in region_masks)])


def _make_spectral_contrasts(freqs: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Return the contrasts' names, and their weights ``(contrast, frequency)`` over the log spectrum."""
    octaves = np.log2(freqs)

    def make_window(centre: float, width: float) -> np.ndarray:
        window = np.exp(-0.5 * ((octaves - centre) / width) ** 2) / freqs
        return window / window.sum()

    mean_octave = np.average(octaves, weights=1 / freqs)
    contrasts = {"spectral slope": (octaves - mean_octave) / freqs}
    for width in WINDOW_OCTAVES:
        # Below this frequency, a window would be narrower than the spectrum's resolution.
        lowest = max(0, np.log2(0.4 / width))
        for centre in np.arange(octaves[-1], lowest, -width):
            low, high = 2 ** (centre - width), min(2 ** (centre + width), freqs[-1])
            band = f"from {low:.1f} to {high:.1f} Hz"
            contrasts[f"relative power {band}"] = make_window(centre, width) - make_window(centre, 2 * width)
            shift = make_window(centre + width, width) - make_window(centre - width, width)
            contrasts[f"frequency of the activity {band}"] = shift
    weights = np.array(list(contrasts.values()))
    return list(contrasts), weights / np.linalg.norm(weights, axis=1, keepdims=True)
