"""False alarms and power of the search for confounds, on real controls with planted flaws.

    python -m scripts.confounds DATA [--draws 20] [--cohorts moscow adhd semmelweis]

DATA holds moscow/, semmelweis/ and adhd/. Each draw takes 36 controls (or all, if there are fewer) and calls
a random half patients. That half gets one flaw,
which the search must name. A missed target gives exit code 1.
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
from szdl.data.survey.examination import Examined, examine
from szdl.evaluation.audit.search import Search, search

Random = np.random.Generator
SUBJECTS = 36


@dataclass
class Flaw:
    """``cause`` is the name that it must get; None for a difference of the brain, which must get none."""

    cause: str | None
    plant: Callable[[Recording, Random], Recording]


def _changed(cause: str | None, change: Callable[[Recording, Random], np.ndarray]) -> Flaw:
    return Flaw(cause, lambda own, random: replace(own, signal=change(own, random), stretches=None))


def _size(own: Recording) -> float:
    """The deviation of a typical channel between 2 and 20 Hz."""
    return float(np.median(_filtered(own.signal, own.sfreq, (2, 20), "bandpass").std(1)))


def _filtered(signal: np.ndarray, sfreq: float, ends: object, kind: str) -> np.ndarray:
    return scipy.signal.sosfiltfilt(scipy.signal.butter(4, ends, kind, fs=sfreq, output="sos"), signal)


def _against(*names: str) -> Callable[[Recording, Random], np.ndarray]:
    def change(own: Recording, random: Random) -> np.ndarray:
        rows = [own.channels.index(name) for name in names] or slice(None)
        return own.signal - own.signal[rows].mean(0)

    return change


def _against_an_electrode_that_is_not_kept(own: Recording, random: Random) -> np.ndarray:
    """It lies between Cz and Pz, and has some signal of its own."""
    alone = np.roll(own.signal[0] - own.signal[0].mean(), own.signal.shape[1] // 2)
    return _against("Cz", "Pz")(own, random) - 0.3 * alone


def _sine(frequency: float, size: float) -> Callable[[Recording, Random], np.ndarray]:
    def change(own: Recording, random: Random) -> np.ndarray:
        time, count = np.arange(own.signal.shape[1]) / own.sfreq, (len(own.signal), 1)
        wave = np.sin(2 * np.pi * frequency * time + random.uniform(0, 2 * np.pi, count))
        return own.signal + size * _size(own) * random.uniform(0.5, 1.5, count) * wave

    return change


def _muscle(own: Recording, random: Random) -> np.ndarray:
    """At the quarter of the channels that come first."""
    noise = _filtered(random.standard_normal(own.signal.shape), own.sfreq, (20, 60), "bandpass")
    noise[-(-len(noise) // 4) :] = 0
    return own.signal + _size(own) * noise / noise[0].std()


def _components_removed(own: Recording, random: Random) -> np.ndarray:
    """Three of the eight largest, as cleaning by ICA would."""
    centred = own.signal - own.signal.mean(1, keepdims=True)
    patterns = np.linalg.eigh(centred @ centred.T)[1][:, -1 - random.choice(8, 3, replace=False)]
    return own.signal - patterns @ (patterns.T @ centred)


def _interpolated(own: Recording, random: Random) -> np.ndarray:
    signal, rows = own.signal.copy(), random.permutation(len(own.signal))
    signal[rows[:2]] = signal[rows[2:8]].reshape(2, 3, -1).mean(1)
    return signal


def _reshaped(gain: Callable[[np.ndarray], np.ndarray]) -> Callable[[Recording, Random], np.ndarray]:
    def change(own: Recording, random: Random) -> np.ndarray:
        length = own.signal.shape[1]
        return np.fft.irfft(np.fft.rfft(own.signal) * gain(np.fft.rfftfreq(length, 1 / own.sfreq)), length)

    return change


def _bump(freqs: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-(((freqs - centre) / width) ** 2) / 2)


def _resampled(own: Recording, random: Random) -> Recording:
    signal = scipy.signal.resample_poly(own.signal, 2, 1, axis=1, padtype="mean")
    return replace(own, signal=signal, sfreq=2 * own.sfreq, stretches=None)


FLAWS = {
    "average reference": _changed("reference", _against()),
    "Cz reference": _changed("reference", _against("Cz")),
    "linked reference": _changed("reference", _against("C3", "C4")),
    "reference not kept": _changed("reference", _against_an_electrode_that_is_not_kept),
    "gain of 2": _changed("gain", lambda own, _: 2 * own.signal),
    "mains at 50 Hz": _changed("mains at 50 Hz", _sine(50, 1)),
    "mains at 60 Hz": _changed("mains at 60 Hz", _sine(60, 0.3)),
    "low-pass at 30 Hz": _changed("low-pass", lambda own, _: _filtered(own.signal, own.sfreq, 30, "low")),
    "low-pass at 45 Hz": _changed("low-pass", lambda own, _: _filtered(own.signal, own.sfreq, 45, "low")),
    "drift at 0.1 Hz": _changed("drift", _sine(0.1, 3)),
    "muscle": _changed("muscle", _muscle),
    "3 components removed": _changed("rank", _components_removed),
    "2 channels interpolated": _changed("rank", _interpolated),
    "half the length": _changed("length", lambda own, _: own.signal[:, : own.signal.shape[1] // 2]),
    "twice the rate": Flaw("rate", _resampled),
    "later date": Flaw("date", lambda own, random: replace(own, date=random.uniform(2020.8, 2022))),
    "device": Flaw("device", lambda own, _: replace(own, history=replace(own.history, device="B"))),
    "format": Flaw("format", lambda own, _: replace(own, history=replace(own.history, format="BDF"))),
    "education": Flaw("education", lambda own, _: own),
    "more theta": _changed(None, _reshaped(lambda freqs: 1 + _bump(freqs, 6, 1.2))),
    "slower alpha": _changed(None, _reshaped(lambda f: 2 ** (_bump(f, 8, 1) - _bump(f, 10.5, 1)))),
}


class Trial:
    """Controls, each examined once as it is and once with each flaw."""

    def __init__(self, controls: Sequence[Recording], seed: int = 0) -> None:
        self.random = np.random.default_rng(seed)
        self.controls = [
            replace(own, history=History("EDF", "A"), date=self.random.uniform(2020, 2021), details=[])
            for own in controls
        ]
        self.examined: dict[tuple[int, str | None], Examined] = {}

    @property
    def average_referenced(self) -> bool:
        return all(own.signal.mean(0).std() < 1e-3 * own.signal.std() for own in self.controls)

    def named(self, flaw: str | None) -> set[str]:
        """The worrying causes in one draw."""
        return {result.suspect.cause for result in self.draw(flaw).results if result.worrying}

    def draw(self, flaw: str | None) -> Search:
        chosen = self.random.permutation(len(self.controls))[:SUBJECTS]
        cohort = []
        for place, index in enumerate(chosen):
            label = place % 2
            table = {
                "age": f"{self.random.normal(35, 10):.0f}",
                "sex": self.random.choice(["F", "M"]),
                "education": f"{self.random.normal(15 - 4 * label * (flaw == 'education'), 2):.0f}",
            }
            source = Source(str(index), label, str(index), covariates=table)
            cohort.append(replace(self._examined(index, flaw if label else None, source), source=source))
        return search(cohort)

    def _examined(self, index: int, flaw: str | None, source: Source) -> Examined:
        if (index, flaw) not in self.examined:
            own = self.controls[index]
            self.examined[index, flaw] = examine(source, FLAWS[flaw].plant(own, self.random) if flaw else own)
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
    return [_valid(dataset.read(source, None)) for source in dataset.sources() if source.label == 0]


def _valid(own: Recording) -> Recording:
    """Its longest stretch alone, since a flaw would turn padding into signal."""
    longest = max(own.laid_out().stretches or [], key=lambda part: part.stop - part.start)
    return replace(own, signal=own.signal[:, longest.start : longest.stop], stretches=None)


def report(trial: Trial, draws: int) -> bool:
    """Print one cohort's table, and say whether it met the targets."""
    alarms = np.mean([bool(trial.named(None)) for _ in range(10 * draws)])
    print(f"{'no flaw':24} any finding in {alarms:.1%} of {10 * draws} draws")
    met = alarms <= 0.1
    for name, flaw in FLAWS.items():
        if name == "average reference" and trial.average_referenced:
            print(f"{name:24} cannot be planted: the controls have it already")
            continue
        found = [trial.named(name) for _ in range(draws)]
        power = np.mean([flaw.cause in causes for causes in found])
        others = Counter(cause for causes in found for cause in causes - {flaw.cause})
        blamed = np.mean([bool(causes - {flaw.cause}) for causes in found])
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
        met &= report(Trial(controls, options.seed), options.draws)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
