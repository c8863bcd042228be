"""The reader for the Moscow cohort's text format: one number per line, and one channel after another."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from szdl.data.readers.base import Header, Signals
from szdl.data.readers.text import read_text
from szdl.errors import SzdlError, first_line

CHANNELS = ["F7", "F3", "F4", "F8", "T3", "C3", "Cz", "C4", "T4", "T5", "P3", "Pz", "P4", "T6", "O1", "O2"]
SFREQ = 128.0
_N_SAMPLES = 7680


def open_eea(path: Path) -> Header:
    """Open an ``.eea`` file. The format fixes the channels, the rate and the unit."""
    n_channels = len(CHANNELS)

    def load(picks: list[int]) -> Signals:
        return Signals(read_eea(path)[picks], SFREQ)

    return Header(CHANNELS, [SFREQ] * n_channels, ["uV"] * n_channels, load)


def read_eea(path: Path) -> np.ndarray:
    """Read all samples of an ``.eea`` file.

    Args:
        path: The file. Nothing in it marks where a channel ends, so any other length is refused.

    Returns:
        The signal in microvolts, as float32 of shape ``(16, 7680)``.
    """
    n_expected = len(CHANNELS) * _N_SAMPLES
    if path.stat().st_size > 200 * n_expected:
        raise SzdlError(
            f"{path.name} is far larger than an .eea file of {n_expected} numbers. Check its format."
        )
    text = read_text(path).replace(",", ".").replace("\u2212", "-")
    if len(text) > n_expected:
        # NumPy parses the text twice as fast as one line. If that fails, the code below finds the cause.
        with suppress(ValueError):
            numbers = np.loadtxt([text.replace("\n", " ")], comments=None)
            return numbers.astype(np.float32).reshape(len(CHANNELS), _N_SAMPLES)
    tokens = text.split()
    if len(tokens) != n_expected:
        raise SzdlError(
            f"{path.name} has {len(tokens)} numbers, but an .eea file has {n_expected} "
            f"({len(CHANNELS)} channels of {_N_SAMPLES} samples). Get a complete copy, or remove it."
        )
    try:
        return np.array(tokens, dtype=float).astype(np.float32).reshape(len(CHANNELS), _N_SAMPLES)
    except ValueError as error:
        raise SzdlError(
            f"{path.name} holds something other than numbers ({first_line(error)}). "
            "Get an undamaged copy, or remove it."
        ) from error
