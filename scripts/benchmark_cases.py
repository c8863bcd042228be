"""What the benchmark compares: one input, szdl's way, and each peer's way to the same result."""

import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import scipy.fft
import scipy.signal
import torch
from torch.nn import functional

from scripts.peers import direct_mvmd, direct_spwvd
from szdl import frontends
from szdl.data.cohorts.demo import Demo
from szdl.data.cohorts.kaggle import DEFAULT_CHANNELS, TRIAL_SAMPLES, Kaggle
from szdl.data.readers.channels import load_electrode_positions
from szdl.data.recording import Source


def relative_error(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))


@dataclass
class Case:
    """``target`` is the least speed-up, and ``tolerance`` the most that ``error(ours, theirs)`` may be."""

    title: str
    target: float
    ours: Callable[[], Any]
    peers: dict[str, Callable[[], Any]]
    error: Callable[[np.ndarray, Any], float] = relative_error
    tolerance: float = 1e-4


def simulated(channels: int, **settings: Any) -> Demo:
    others = [name for name in load_electrode_positions() if name not in ("Fz", "Cz")]
    return Demo(montage=["Fz", "Cz", *others[:: len(others) // channels]][:channels], **settings)


def eeg(series: int, length: int, sfreq: float) -> np.ndarray:
    demo = simulated(19, subjects=-(-series // 19), seconds=length / sfreq, rate=sfreq)
    return np.concatenate([demo.read(source, None).signal for source in demo.sources()])[:series]


def applied(frontend: torch.nn.Module, signals: np.ndarray, device: str) -> Callable[[], Any]:
    return partial(frontend.to(device), torch.from_numpy(signals).to(device))


def columns(maps: np.ndarray) -> np.ndarray:
    return functional.adaptive_avg_pool1d(torch.from_numpy(maps), 227).numpy()


def spwvd(device: str) -> Case:
    signals, window = eeg(50, 3072, 1024), np.kaiser(31, 3 * np.pi)

    def with_tftb() -> Any:
        from tftb.processing import smoothed_pseudo_wigner_ville

        times = np.linspace(0, 3071, 227).astype(int)
        return [
            smoothed_pseudo_wigner_ville(z, times, 227, window, window) for z in scipy.signal.hilbert(signals)
        ]

    # tftb's lag is off by one, so agreement is with the formula.
    expected = columns(direct_spwvd(signals[0], np.linspace(0, 0.5, 227), 31, 31))
    ours = applied(frontends.SPWVD(sfreq=1024, n_times=227), signals, device)
    return Case(
        "SPWVD, 50 x 3072 to 227 x 227",
        800,
        ours,
        {"tftb": with_tftb},
        lambda maps, _: relative_error(maps[0], expected),
    )


def cwt(device: str) -> Case:
    signals, freqs, threads = eeg(50, 3072, 1024), np.geomspace(1, 40, 64), torch.get_num_threads()

    def with_mne() -> np.ndarray:
        from mne.time_frequency import tfr_array_morlet

        padded = np.pad(
            signals, [(0, 0), (3400, 3400)], "symmetric"
        )  # It needs the longest wavelet's length.
        kept = slice(3400, -3400)
        maps = [
            tfr_array_morlet(one[None, None], 1024, freqs, 6, decim=kept, verbose="error")[0, 0]
            for one in padded
        ]
        return columns(np.abs(maps))

    def with_ssqueezepy() -> np.ndarray:
        import ssqueezepy

        wavelet, scales = ssqueezepy.Wavelet(("morlet", {"mu": 6})), 6 * 1024 / (2 * np.pi * freqs[::-1])
        return np.array([columns(np.abs(ssqueezepy.cwt(one, wavelet, scales)[0]))[::-1] for one in signals])

    def with_pywavelets() -> np.ndarray:
        import pywt

        centre = 6 / (2 * np.pi)
        maps = pywt.cwt(signals, centre * 1024 / freqs, f"cmor2-{centre}", method="fft")[0]
        return columns(np.abs(maps)).swapaxes(0, 1)

    def with_fcwt() -> np.ndarray:
        import fcwt

        wavelet, output = fcwt.Morlet(6 / (2 * np.pi)), np.zeros((64, 3072), np.complex64)
        scales = fcwt.Scales(wavelet, fcwt.FCWT_LOGSCALES, 1024, 1, 40, 64)
        transform, maps = fcwt.FCWT(wavelet, threads, False, True), []
        for one in signals:
            transform.cwt(one, scales, output)
            maps.append(columns(np.abs(output))[::-1])
        return np.array(maps)

    def error(ours: np.ndarray, theirs: np.ndarray) -> float:
        """Each peer scales its rows and treats the ends in its own way, so those are left out."""
        inner = [maps[:, freqs > 4, 70:-70] for maps in (ours, theirs)]
        return relative_error(*(maps / maps.mean((0, 2), keepdims=True) for maps in inner))

    peers = {"fCWT": with_fcwt, "ssqueezepy": with_ssqueezepy, "PyWavelets": with_pywavelets, "MNE": with_mne}
    ours = applied(frontends.CWT(sfreq=1024, fmin=1, fmax=40, n_freqs=64, n_times=227), signals, device)
    return Case("CWT, 50 x 3072 to 64 x 227", 20, ours, dict(peers), error, 0.02)


def stft(device: str) -> Case:
    signals, window = eeg(450, 3072, 1024), np.hamming(128).astype(np.float32)

    def with_scipy() -> np.ndarray:
        with scipy.fft.set_workers(torch.get_num_threads()):
            spectrum = scipy.signal.stft(signals, 1, window, 128, 0, boundary=None, padded=False)[2]
        return (np.abs(spectrum) * window.sum()) ** 2

    return Case(
        "STFT, 450 x 3072",
        1,
        applied(frontends.STFT(sfreq=1024, window=128), signals, device),
        {"SciPy": with_scipy},
    )


def entropy(kind: str, device: str) -> Case:
    signals = eeg(190, 6250, 250).astype(float)

    def with_antropy() -> np.ndarray:
        import antropy

        return np.array(
            list(map(antropy.sample_entropy if kind == "Sample" else antropy.app_entropy, signals))
        )

    ours = applied(getattr(frontends, f"{kind}Entropy")(), signals, device)
    return Case(f"{kind} entropy, 190 x 6250", 60, ours, {"antropy": with_antropy})


def mvmd(device: str) -> Case:
    signals = eeg(19, 6250, 250)
    ours = applied(frontends.MVMD(tolerance=0, max_sweeps=500), signals, device)
    peers = {"NumPy, direct": partial(direct_mvmd, signals.astype(float), 10, 2000, 0, 500)}
    return Case("MVMD, 19 x 6250, 10 modes, 500 sweeps", 40, ours, dict(peers))


def lcp(radius: int, points: int, device: str) -> Case:
    signals = torch.from_numpy(eeg(8, 6250, 250))
    spectrograms = [
        frontends.STFT(sfreq=250, window=10, n_fft=256, output=kind)(signals)
        for kind in ("magnitude", "angle")
    ]
    images = torch.cat(spectrograms).contiguous().numpy()

    def with_scikit_image() -> Any:
        from skimage.feature import local_binary_pattern

        return [local_binary_pattern(image, points, radius, "uniform") for image in images]

    def error(features: np.ndarray, labels: Any) -> float:
        inner = np.array(labels, int)[:, radius:-radius, radius:-radius]
        return relative_error(
            features[:, points :: points + 1], np.array([np.bincount(one.ravel())[:-1] for one in inner])
        )

    ours = applied(frontends.LCP(radius=radius, points=points), images, device)
    return Case(
        f"LCP ({radius}, {points}), 16 x 129 x 625",
        2,
        ours,
        {"scikit-image, LBP alone": with_scikit_image},
        error,
        1e-3,
    )


def wavelet(device: str) -> Case:
    signals = eeg(1142, 6250, 250)

    def with_pywavelets() -> np.ndarray:
        import pywt

        return np.stack([np.abs(band).sum(-1) for band in pywt.wavedec(signals, "db6", "symmetric", 6)], -1)

    return Case(
        "Wavelet l1, 1142 x 6250",
        10,
        applied(frontends.WaveletL1(), signals, device),
        {"PyWavelets": with_pywavelets},
    )


def kaggle(device: str) -> Case:
    folder, names = tempfile.TemporaryDirectory(), [*DEFAULT_CHANNELS, *(f"X{n}" for n in range(61))]
    files = [Path(folder.name, name) for name in ("1.csv", "columnLabels.csv")]
    files[1].write_text(",".join(["subject", "trial", "condition", "sample", *names]))
    random = np.random.default_rng(0)
    with files[0].open("wb") as handle:
        for trial, condition in np.ndindex(100, 3):
            index = np.tile([1, trial + 1, condition + 1], (TRIAL_SAMPLES, 1))
            values = random.normal(0, 20, (TRIAL_SAMPLES, 70)).round(4)
            pl.DataFrame(np.column_stack([index, np.arange(TRIAL_SAMPLES) + 1, values])).write_csv(
                handle, include_header=False
            )
        os.fsync(handle.fileno())

    def with_pandas(**settings: Any) -> np.ndarray:
        import pandas

        table = pandas.read_csv(Path(folder.name, "1.csv"), header=None, **settings)
        return table.loc[table[2] == 1, 4:12].to_numpy().reshape(-1, TRIAL_SAMPLES, 9).swapaxes(1, 2)

    return Case(
        "Kaggle subject, 921,600 x 74",
        3,
        lambda: Kaggle().read(Source("1", 0, "1.csv", files), None).signal,
        {
            "pandas.read_csv": with_pandas,
            "pandas.read_csv with usecols": partial(with_pandas, usecols=range(13)),
        },
    )


CASES: dict[str, Callable[[str], Case]] = {
    "spwvd": spwvd,
    "cwt": cwt,
    "stft": stft,
    "sample": partial(entropy, "Sample"),
    "approximate": partial(entropy, "Approximate"),
    "mvmd": mvmd,
    **{f"lcp{points}": partial(lcp, radius, points) for radius, points in [(2, 8), (3, 10), (4, 12)]},
    "wavelet": wavelet,
    "kaggle": kaggle,
}
