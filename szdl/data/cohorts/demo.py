"""A seeded simulator of resting EEG, for trying szdl out and for tests. It does not model real patients."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from szdl.data.readers.channels import find_channels, load_electrode_positions
from szdl.data.recording import Dataset, Recording, Source
from szdl.errors import SzdlError

_BACKGROUND_MICROVOLTS = 12


@dataclass
class Demo(Dataset):
    """Simulated 1/f activity and a posterior alpha rhythm, plus a rhythm that only the patients have.

    As in real EEG, each subject has individual gains, spectral slope, alpha frequency and spatial spread.

    Args:
        subjects: The number of subjects, of whom half are patients.
        seconds: The length of each recording.
        rate: The sampling rate, in hertz.
        montage: The electrodes, by their names in the 10-05 system.
        effect: The amplitude of the patients' rhythm, relative to the background. At 0 the groups are equal.
        effect_frequency: The frequency of that rhythm, in hertz.
        effect_channels: The channels that have it. A leading ``-`` inverts it in that channel.
        common_noise: The amplitude of noise that all channels share. Only combining channels can cancel it.
        fingerprint: How much the subjects differ from each other. At 0 they have the same properties.
        gain: A factor on the entire signal, which imitates another amplifier.
        seed: The seed of all random numbers.
    """

    subjects: int = 24
    seconds: float = 30
    rate: float = 128
    montage: Sequence[str] = ("F3", "Fz", "F4", "C3", "Cz", "C4", "O1", "O2")
    effect: float = 1
    effect_frequency: float = 6
    effect_channels: Sequence[str] = ("Fz", "Cz")
    common_noise: float = 0
    fingerprint: float = 1
    gain: float = 1
    seed: int = 0

    name = "demo"

    def __post_init__(self) -> None:
        if unknown := [name for name in self.montage if name not in load_electrode_positions()]:
            raise SzdlError(f"data.montage has {unknown[0]}, which is not a 10-05 name such as Fp1 or Cz.")
        if not (self.seconds * self.rate >= 2 and 0 < self.effect_frequency < self.rate / 2):
            raise SzdlError(
                "data.seconds and data.rate must be positive, and data.effect_frequency must lie between 0 "
                "and the Nyquist frequency, which is half of data.rate."
            )

    @property
    def simulated(self) -> bool:
        """Always True."""
        return True

    def sources(self) -> list[Source]:
        """List one recording for each subject, alternating between controls and patients."""
        return [Source(f"sim{index:03d}", index % 2, f"sim{index:03d}") for index in range(self.subjects)]

    def read(self, source: Source, channels: Sequence[str] | None) -> Recording:
        """Simulate one recording. The result depends only on the settings and the subject's number."""
        names = list(channels or self.montage)
        picks = find_channels(source.name, self.montage, names)
        rng = np.random.default_rng([self.seed, int(source.name.removeprefix("sim"))])
        signal = _BACKGROUND_MICROVOLTS * self.gain * self._simulate(rng, source.label)
        return Recording(source.name, signal[picks].astype(np.float32), float(self.rate), names)

    def _simulate(self, rng: np.random.Generator, label: int) -> np.ndarray:
        """Simulate one subject's ``(channel, time)`` signal, scaled so the background has an SD near 1."""
        n_samples, n_channels = round(self.seconds * self.rate), len(self.montage)
        freqs = np.fft.rfftfreq(n_samples, 1 / self.rate)

        def draw_noise(spectrum: np.ndarray, n_series: int = 1) -> np.ndarray:
            """Draw noise of unit variance with that amplitude spectrum."""
            white = np.fft.rfft(rng.standard_normal((n_series, n_samples)))
            coloured = np.fft.irfft(white * spectrum, n_samples)
            return coloured / coloured.std(-1, keepdims=True)

        def draw_rhythm(frequency: float) -> np.ndarray:
            """Draw narrow-band noise around that frequency."""
            return draw_noise(np.exp(-(((freqs - frequency) / 0.7) ** 2) / 2) + 1e-9)

        def draw_factor(sigma: float, size: int | None = None) -> np.ndarray:
            """Draw a log-normal factor by which this subject differs from the typical one."""
            return np.exp(self.fingerprint * sigma * np.asarray(rng.standard_normal(size)))

        # The background is 1/f noise from a source under each electrode, which spreads to its neighbours.
        positions = np.array([load_electrode_positions()[name] for name in self.montage])
        distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
        mixing = np.exp(-((distances / (0.05 * draw_factor(0.15, n_channels))) ** 2))
        pink = (freqs > 0) / (freqs + 1) ** (0.8 * draw_factor(0.1))
        signal = mixing / np.linalg.norm(mixing, axis=1, keepdims=True) @ draw_noise(pink, n_channels)

        posterior_weights = 1 / (1 + np.exp(positions[:, 1:2] / 0.03 + 1))
        signal += posterior_weights * draw_factor(0.3) * draw_rhythm(10 * draw_factor(0.07))
        signal += 0.05 * rng.standard_normal(signal.shape)  # The sensors' noise.
        effect_weights = self._build_effect_pattern() * label * self.effect * draw_factor(0.2)
        signal += effect_weights * draw_rhythm(self.effect_frequency)
        common = self.common_noise * draw_factor(0.5) * draw_noise(pink ** draw_factor(0.5))
        return signal * draw_factor(0.15, n_channels)[:, None] + common

    def _build_effect_pattern(self) -> np.ndarray:
        """Return the sign of the patients' rhythm in each channel, of shape ``(channel, 1)``."""
        pattern = np.zeros((len(self.montage), 1))
        for name in self.effect_channels:
            [row] = find_channels("data.montage", self.montage, [name.lstrip("-")])
            pattern[row] = -1 if name.startswith("-") else 1
        return pattern
