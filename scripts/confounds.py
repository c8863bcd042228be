"""Measure the false alarms and power of the search for confounds, on real controls with planted flaws.

    python -m scripts.confounds DATA [--draws 20] [--cohorts moscow adhd semmelweis]

DATA holds moscow/, semmelweis/ and adhd/. Each draw takes 36 controls (or all, if there are fewer) and labels
a random half as patients. That half gets one flaw, which
the search must name. A missed target gives exit code 1.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.signal

from szdl.data.recording import History, Recording, Source
from szdl.data.survey.examination import ExaminedRecording, examine_recording
from szdl.evaluation.audit.search import ConfoundSearch, search_confounds

Random = np.random.Generator
SUBJECTS = 36


@dataclass
class Flaw:
    """A planted difference, and the ``cause`` that the search must name. A brain effect has no cause."""

    cause: str | None
    plant: Callable[[Recording, Random], Recording]


def _signal_flaw(cause: str | None, change: Callable[[Recording, Random], np.ndarray]) -> Flaw:
    return Flaw(
        cause, lambda recording, random: replace(recording, signal=change(recording, random), stretches=None)
    )


def _typical_amplitude(recording: Recording) -> float:
    """The deviation of a typical channel between 2 and 20 Hz."""
    return float(np.median(_filter(recording.signal, recording.sfreq, (2, 20), "bandpass").std(1)))


def _filter(signal: np.ndarray, sfreq: float, ends: object, kind: str) -> np.ndarray:
    return scipy.signal.sosfiltfilt(scipy.signal.butter(4, ends, kind, fs=sfreq, output="sos"), signal)


def _rereference(*names: str) -> Callable[[Recording, Random], np.ndarray]:
    def change(recording: Recording, random: Random) -> np.ndarray:
        rows = [recording.channels.index(name) for name in names] or slice(None)
        return recording.signal - recording.signal[rows].mean(0)

    return change


def _rereference_to_unrecorded_electrode(recording: Recording, random: Random) -> np.ndarray:
    """Re-reference to an electrode between Cz and Pz that has some signal of its own."""
    alone = np.roll(recording.signal[0] - recording.signal[0].mean(), recording.signal.shape[1] // 2)
    return _rereference("Cz", "Pz")(recording, random) - 0.3 * alone


def _add_sine(frequency: float, size: float) -> Callable[[Recording, Random], np.ndarray]:
    def change(recording: Recording, random: Random) -> np.ndarray:
        time, count = np.arange(recording.signal.shape[1]) / recording.sfreq, (len(recording.signal), 1)
        wave = np.sin(2 * np.pi * frequency * time + random.uniform(0, 2 * np.pi, count))
        return (
            recording.signal + size * _typical_amplitude(recording) * random.uniform(0.5, 1.5, count) * wave
        )

    return change


def _add_muscle(recording: Recording, random: Random) -> np.ndarray:
    """Add muscle-like noise to the first quarter of the channels."""
    noise = _filter(random.standard_normal(recording.signal.shape), recording.sfreq, (20, 60), "bandpass")
    noise[-(-len(noise) // 4) :] = 0
    return recording.signal + _typical_amplitude(recording) * noise / noise[0].std()


def _remove_components(recording: Recording, random: Random) -> np.ndarray:
    """Remove three of the eight largest components, as cleaning by ICA would."""
    centred = recording.signal - recording.signal.mean(1, keepdims=True)
    patterns = np.linalg.eigh(centred @ centred.T)[1][:, -1 - random.choice(8, 3, replace=False)]
    return recording.signal - patterns @ (patterns.T @ centred)


def _interpolate_channels(recording: Recording, random: Random) -> np.ndarray:
    signal, rows = recording.signal.copy(), random.permutation(len(recording.signal))
    signal[rows[:2]] = signal[rows[2:8]].reshape(2, 3, -1).mean(1)
    return signal


def _scale_spectrum(gain: Callable[[np.ndarray], np.ndarray]) -> Callable[[Recording, Random], np.ndarray]:
    def change(recording: Recording, random: Random) -> np.ndarray:
        length = recording.signal.shape[1]
        return np.fft.irfft(
            np.fft.rfft(recording.signal) * gain(np.fft.rfftfreq(length, 1 / recording.sfreq)), length
        )

    return change


def _bump(freqs: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-(((freqs - centre) / width) ** 2) / 2)


def _double_rate(recording: Recording, random: Random) -> Recording:
    signal = scipy.signal.resample_poly(recording.signal, 2, 1, axis=1, padtype="mean")
    return replace(recording, signal=signal, sfreq=2 * recording.sfreq, stretches=None)


FLAWS = {
    "average reference": _signal_flaw("reference", _rereference()),
    "Cz reference": _signal_flaw("reference", _rereference("Cz")),
    "linked reference": _signal_flaw("reference", _rereference("C3", "C4")),
    "reference not kept": _signal_flaw("reference", _rereference_to_unrecorded_electrode),
    "gain of 2": _signal_flaw("gain", lambda recording, _: 2 * recording.signal),
    "mains at 50 Hz": _signal_flaw("mains at 50 Hz", _add_sine(50, 1)),
    "mains at 60 Hz": _signal_flaw("mains at 60 Hz", _add_sine(60, 0.3)),
    "low-pass at 30 Hz": _signal_flaw(
        "low-pass", lambda recording, _: _filter(recording.signal, recording.sfreq, 30, "low")
    ),
    "low-pass at 45 Hz": _signal_flaw(
        "low-pass", lambda recording, _: _filter(recording.signal, recording.sfreq, 45, "low")
    ),
    "drift at 0.1 Hz": _signal_flaw("drift", _add_sine(0.1, 3)),
    "muscle": _signal_flaw("muscle", _add_muscle),
    "3 components removed": _signal_flaw("rank", _remove_components),
    "2 channels interpolated": _signal_flaw("rank", _interpolate_channels),
    "half the length": _signal_flaw(
        "length", lambda recording, _: recording.signal[:, : recording.signal.shape[1] // 2]
    ),
    "twice the rate": Flaw("rate", _double_rate),
    "later date": Flaw(
        "date", lambda recording, random: replace(recording, date=random.uniform(2020.8, 2022))
    ),
    "device": Flaw(
        "device", lambda recording, _: replace(recording, history=replace(recording.history, device="B"))
    ),
    "format": Flaw(
        "format", lambda recording, _: replace(recording, history=replace(recording.history, format="BDF"))
    ),
    "education": Flaw("education", lambda recording, _: recording),
    "more theta": _signal_flaw(None, _scale_spectrum(lambda freqs: 1 + _bump(freqs, 6, 1.2))),
    "slower alpha": _signal_flaw(None, _scale_spectrum(lambda f: 2 ** (_bump(f, 8, 1) - _bump(f, 10.5, 1)))),
}


class Trial:
    """Controls, each examined once as it is and once with each flaw."""

    def __init__(self, controls: Sequence[Recording], seed: int = 0) -> None:
        self.random = np.random.default_rng(seed)
        self.controls = [
            replace(recording, history=History("EDF", "A"), date=self.random.uniform(2020, 2021), details=[])
            for recording in controls
        ]
        self.examined: dict[tuple[int, str | None], ExaminedRecording] = {}

    @property
    def average_referenced(self) -> bool:
        return all(
            recording.signal.mean(0).std() < 1e-3 * recording.signal.std() for recording in self.controls
        )

    def named(self, flaw: str | None) -> set[str]:
        """Return the causes that are flagged in one draw."""
        return {result.candidate.cause for result in self.draw(flaw).results if result.is_flagged}

    def draw(self, flaw: str | None) -> ConfoundSearch:
        chosen = self.random.permutation(len(self.controls))[:SUBJECTS]
        cohort = []
        for position, index in enumerate(chosen):
            label = position % 2
            table = {
                "age": f"{self.random.normal(35, 10):.0f}",
                "sex": self.random.choice(["F", "M"]),
                "education": f"{self.random.normal(15 - 4 * label * (flaw == 'education'), 2):.0f}",
            }
            source = Source(str(index), label, str(index), covariates=table)
            cohort.append(replace(self._examined(index, flaw if label else None, source), source=source))
        return search_confounds(cohort)

    def _examined(self, index: int, flaw: str | None, source: Source) -> ExaminedRecording:
        if (index, flaw) not in self.examined:
            recording = self.controls[index]
            self.examined[index, flaw] = examine_recording(
                source, FLAWS[flaw].plant(recording, self.random) if flaw else recording
            )
        return self.examined[index, flaw]


def controls_of(name: str, data: Path) -> list[Recording]:
    from szdl.data.cohorts.folder import Folder
    from szdl.data.cohorts.moscow import Moscow
    from szdl.data.cohorts.semmelweis import Semmelweis

    columns = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz"
    dataset = {
        "moscow": lambda: Moscow(root=str(data / name)),
        "semmelweis": lambda: Semmelweis(root=str(data / name), verify=False),
        "adhd": lambda: Folder(str(data / name), rate=128, unit="uV", columns=columns.split()),
    }[name]()
    return [
        _keep_longest_stretch(dataset.read(source, None)) for source in dataset.sources() if source.label == 0
    ]


def _keep_longest_stretch(recording: Recording) -> Recording:
    """Keep only the longest stretch, since a flaw would turn padding into signal."""
    longest = max(recording.normalize_layout().stretches or [], key=lambda part: part.stop - part.start)
    return replace(recording, signal=recording.signal[:, longest.start : longest.stop], stretches=None)


def print_report(trial: Trial, draws: int) -> bool:
    """Print one cohort's table, and say whether it met the targets."""
    alarms = np.mean([bool(trial.named(None)) for _ in range(10 * draws)])
    print(f"{'no flaw':24} any finding in {alarms:.1%} of {10 * draws} draws")
    met = alarms <= 0.1
    for name, flaw in FLAWS.items():
        if name == "average reference" and trial.average_referenced:
            print(f"{name:24} cannot be planted: the controls have it already")
            continue
        draws_causes = [trial.named(name) for _ in range(draws)]
        power = np.mean([flaw.cause in causes for causes in draws_causes])
        others = Counter(cause for causes in draws_causes for cause in causes - {flaw.cause})
        blamed = np.mean([bool(causes - {flaw.cause}) for causes in draws_causes])
        missed = power < 0.9 if flaw.cause else blamed > 0.1
        met &= not missed
        named = f"named {power:4.0%}" if flaw.cause else " " * 10
        print(f"{name:24} {named}  another cause {blamed:4.0%} {dict(others) or ''}{' MISSED' * int(missed)}")
    return bool(met)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cohorts", nargs="+", default=["moscow", "adhd", "semmelweis"])
    parser.add_argument("--draws", type=int, default=20, help="for each flaw; ten times as many without one")
    parser.add_argument("--seed", type=int, default=0)
    options, met = parser.parse_args(), True
    for name in options.cohorts:
        controls = controls_of(name, options.data)
        print(f"\n{name}: {min(SUBJECTS, len(controls))} of {len(controls)} controls", flush=True)
        met &= print_report(Trial(controls, options.seed), options.draws)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
