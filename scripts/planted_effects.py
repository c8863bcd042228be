"""Plants known effects in the real EEG of healthy controls, and scores models on them.

    python -m scripts.planted_effects --data data

Half of the controls become "patients" by a change to their signals. Everything else about the recordings is
real, so the table shows which kinds of effect a model can find among real differences between subjects.
Other simulations can use ``load_controls`` and ``make_planted_cohort``.
"""

import argparse
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from scipy.fft import dct, idct, irfft, rfft

import szdl
from szdl.data.cohort import Cohort
from szdl.data.store.cache import digest
from szdl.design.folds import average_by_group
from szdl.evaluation.runs.crossval import make_predictions_table
from szdl.evaluation.runs.splits import Protocol
from szdl.evaluation.scoring.metrics import compute_headline
from szdl.jobs.build import build_model
from szdl.jobs.compose import compose_config
from szdl.models.base import Model

SFREQ = 128
# The channels that all three cohorts have, by the names that Moscow uses.
CHANNELS = ["F7", "F3", "F4", "F8", "T3", "C3", "Cz", "C4", "T4", "T5", "P3", "Pz", "P4", "T6", "O1", "O2"]
STRENGTHS = (0.5, 1.0, 1.5)
# The cohorts that a study is drawn from, and its number of training subjects. Five-fold cross-validations of
# 25 to 120 subjects train on that many.
STUDIES = [(("semmelweis",), 20), (("moscow",), 30), (("adhd",), 48), (("semmelweis", "moscow", "adhd"), 96)]
MODELS = ["adaptive", "invariant", "tangent_logreg", "band_forest"]

_ADHD_COLUMNS = "[Fp1,Fp2,F3,F4,C3,C4,P3,P4,O1,O2,F7,F8,T7,T8,P7,P8,Fz,Cz,Pz]"
_READING_OVERRIDES = {
    "semmelweis": ["data.verify=false"],
    "moscow": [],
    "adhd": ["data.rate=128", f"data.columns={_ADHD_COLUMNS}"],
}
_MODERN_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}

# Takes segments (segment, channel, time) at SFREQ with CHANNELS, and a strength. Returns changed segments.
Effect = Callable[[np.ndarray, float], np.ndarray]


def load_controls(
    root: Path, names: Sequence[str] = tuple(_READING_OVERRIDES), max_segments: int = 6
) -> Cohort:
    """Load the healthy controls of some cohorts, with ``CHANNELS`` at ``SFREQ``.

    Args:
        root: The folder that holds a subfolder for each cohort.
        names: Any of ``semmelweis``, ``moscow`` and ``adhd``, which have 31, 39 and 60 controls.
        max_segments: The number of 5 s segments to keep of each subject.

    Returns:
        A cohort in which every label is 0, and every subject's ID starts with their cohort's name.
    """
    signals, tables = [], []
    for name in names:
        source = [root / name] if name == "adhd" else [name, f"data.root={root / name}"]
        cohort = szdl.load(*source, *_READING_OVERRIDES[name])
        position = cohort.table.select(pl.int_range(pl.len()).over("subject")).to_series().to_numpy()
        rows = np.flatnonzero((cohort.labels == 0) & (position < max_segments))
        channels = [
            cohort.channels.index(channel if channel in cohort.channels else _MODERN_NAMES[channel])
            for channel in CHANNELS
        ]
        segments = cohort.signals[rows][:, channels]
        signals.append(_resample(segments, round(segments.shape[-1] * SFREQ / cohort.sfreq)))
        subject = pl.format(f"{name}-{{}}", "subject")
        table = cohort.table[rows].with_columns(subject=subject, recording=subject)
        tables.append(table.select("subject", "label", "recording", "onset", "condition"))
    return Cohort(np.concatenate(signals), pl.concat(tables), SFREQ, CHANNELS, name="planted")


def make_planted_cohort(controls: Cohort, effect: str, strength: float = 1, seed: int = 0) -> Cohort:
    """Plant an effect in a random half of the controls, who get label 1.

    Args:
        controls: A cohort from ``load_controls``.
        effect: A key of ``EFFECTS``.
        strength: The size of the effect, as a multiple of the size that its description states.
        seed: The seed of the choice of subjects.
    """
    subjects, subject_of_row = np.unique(controls.subjects, return_inverse=True)
    labels = np.random.default_rng(seed).permutation(np.arange(len(subjects)) % 2)[subject_of_row]
    signals = np.array(controls.signals)
    signals[labels == 1] = EFFECTS[effect][1](signals[labels == 1], strength)
    return replace(controls, signals=signals, table=controls.table.with_columns(label=labels), digest=None)


# The effects


def _resample(signals: np.ndarray, n_samples: int) -> np.ndarray:
    """Resample by a cosine transform, which does not ring at the ends of a segment."""
    return idct(dct(signals, norm="forward"), n=n_samples, norm="forward")


def _filter(signals: np.ndarray, make_response: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Apply a frequency response, which is a function of hertz, to segments that are mirrored at the end."""
    n_samples = signals.shape[-1]
    spectra = rfft(np.concatenate([signals, signals[..., ::-1]], -1))
    response = make_response(np.fft.rfftfreq(2 * n_samples, 1 / SFREQ))
    return irfft(spectra * response.astype(np.complex64))[..., :n_samples]


def _make_window(freqs: np.ndarray, low: float, high: float) -> np.ndarray:
    """Return 1 within a band and 0 outside it, with edges that are 1 Hz wide."""
    return (np.minimum(freqs - low, high - freqs) + 0.5).clip(0, 1)


def _scale_band(low: float, high: float, gain: float, channels: Sequence[str] = CHANNELS) -> Effect:
    """Make an effect that multiplies the amplitude in one band at some channels."""
    is_affected = np.isin(CHANNELS, channels)[:, None]
    return lambda signals, strength: _filter(
        signals, lambda freqs: gain ** (strength * is_affected * _make_window(freqs, low, high))
    )


def _couple(signals: np.ndarray, strength: float) -> np.ndarray:
    """Add F3's beta activity to P4, with a delay of 10 ms."""
    source = signals[:, CHANNELS.index("F3")] - signals.mean(1)
    coupled = signals.copy()
    coupled[:, CHANNELS.index("P4")] += _filter(
        source, lambda freqs: 0.25 * strength * _make_window(freqs, 13, 30) * np.exp(-0.02j * np.pi * freqs)
    )
    return coupled


def _slow_down(signals: np.ndarray, strength: float) -> np.ndarray:
    """Lower the frequencies. The change fades from 20 to 35 Hz, so the equipment's filters do not move."""
    bins = np.arange(signals.shape[-1])
    freqs = bins * SFREQ / (2 * len(bins))
    factors = 1 - 0.08 * strength * np.interp(freqs, [20, 35], [1, 0])
    return idct(dct(signals)[..., np.round(bins / factors).astype(int)])


def _steepen(signals: np.ndarray, strength: float) -> np.ndarray:
    return _filter(signals, lambda freqs: (freqs.clip(1, 45) / 10) ** (-0.15 * strength))


def _perturb_everything(signals: np.ndarray, strength: float) -> np.ndarray:
    """Mix all channels slightly, with another random matrix in each octave. It is the same for everyone."""
    rng = np.random.default_rng(0)
    referenced = signals - signals.mean(1, keepdims=True)
    changed = signals.copy()
    for low in 1.5 * 2.0 ** np.arange(5):
        mixing = rng.normal(0, 0.025 * strength, (len(CHANNELS), len(CHANNELS))).astype(np.float32)
        changed += mixing @ _filter(referenced, partial(_make_window, low=low, high=2 * low))
    return changed


def _plant_two(signals: np.ndarray, strength: float) -> np.ndarray:
    signals = _scale_band(4, 8, 1.25, ["C3"])(signals, strength)
    return _scale_band(8, 13, 0.8, ["O2"])(signals, strength)


# Each effect's description at strength 1, and its function.
EFFECTS: dict[str, tuple[str, Effect]] = {
    "none": ("None", lambda signals, strength: signals),
    "narrow": ("Amplitude times 1.25 from 5 to 7 Hz, at all channels", _scale_band(5, 7, 1.25)),
    "focal": ("Beta amplitude times 1.4 at F3", _scale_band(13, 30, 1.4, ["F3"])),
    "regional": (
        "Alpha amplitude times 0.75 at P3, Pz, P4, O1 and O2",
        _scale_band(8, 13, 0.75, ["P3", "Pz", "P4", "O1", "O2"]),
    ),
    "connectivity": ("A quarter of F3's beta activity added to P4, 10 ms later", _couple),
    "slowing": ("Rhythms below 20 Hz slower by 8 %", _slow_down),
    "slope": ("The spectral exponent higher by 0.3", _steepen),
    "diffuse": ("All channels mixed by random weights of 0.025 in each octave", _perturb_everything),
    "two": ("Theta amplitude times 1.25 at C3, and alpha times 0.8 at O2", _plant_two),
}


# Scoring


def make_both_versions(controls: Cohort, effect: str, strength: float) -> Cohort:
    """Make a cohort that holds each control twice: unchanged with label 0, and with the effect and label 1.

    All studies of an effect select their rows from it, and so share one set of cached features.
    """
    signals = np.concatenate([controls.signals, EFFECTS[effect][1](controls.signals, strength)])
    suffixed = pl.format("{}-planted", "subject")
    patients = controls.table.with_columns(subject=suffixed, recording=suffixed, label=pl.col("label") + 1)
    table = pl.concat([controls.table, patients])
    return replace(
        controls, signals=signals, table=table, digest=digest("planted", zlib.crc32(signals.tobytes()))
    )


def draw_study(
    controls: Cohort, sources: Sequence[str], n_subjects: int, seed: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Draw training subjects, with equal groups from each source, and test on the sources' other subjects.

    Returns:
        Rows of a cohort from ``make_both_versions``: one version of each training subject, and both versions
        of each test subject.
    """
    rng = np.random.default_rng(seed)
    candidates = [subject for subject in np.unique(controls.subjects) if subject.startswith(tuple(sources))]
    shuffled = rng.permutation(candidates)
    training = sorted(shuffled[:n_subjects], key=lambda subject: subject.split("-")[0])
    control_rows, patient_rows, test_rows = (
        np.flatnonzero(np.isin(controls.subjects, subjects))
        for subjects in (training[::2], training[1::2], shuffled[n_subjects:])
    )
    return np.r_[control_rows, patient_rows + len(controls)], np.r_[test_rows, test_rows + len(controls)]


def score_study(model: Model, both_versions: Cohort, train: np.ndarray, test: np.ndarray) -> dict[str, float]:
    """Fit a model to a study from ``draw_study``, and return its subject-level AUC and Brier score."""
    fitted = model.clone()
    fitted.fit(both_versions, train)
    probabilities = np.split(fitted.predict(both_versions, test), 2)
    subjects = both_versions.subjects[test[: len(test) // 2]]
    unchanged, planted = (average_by_group(version, subjects)[0] for version in probabilities)
    # Comparing a subject with their own other version would be too easy.
    is_other_subject = ~np.eye(len(planted), dtype=bool)
    auc = (np.sign(planted[:, None] - unchanged)[is_other_subject].mean() + 1) / 2
    return {"auc": float(auc), "brier": float(np.mean(np.r_[unchanged, 1 - planted] ** 2))}


def score_models(controls: Cohort, names: Sequence[str], seed: int) -> Iterator[dict[str, object]]:
    """Yield the scores of each model for every effect, strength and study."""
    models = {name: build_model(compose_config([f"model={name}"])) for name in names}
    for effect_index, effect in enumerate(name for name in EFFECTS if name != "none"):
        for strength_index, strength in enumerate(STRENGTHS):
            both_versions = make_both_versions(controls, effect, strength)
            for sources, n_subjects in STUDIES:
                train, test = draw_study(controls, sources, n_subjects, [seed, effect_index, strength_index])
                for name, model in models.items():
                    cell = {"effect": effect, "strength": strength, "subjects": n_subjects, "model": name}
                    yield cell | score_study(model, both_versions, train, test)


def score_without_effect(model: Model, controls: Cohort, n_studies: int, seed: int) -> Iterator[float]:
    """Yield the AUCs of five-fold cross-validations in which the groups are random and nothing is planted."""
    rng = np.random.default_rng(seed)
    subjects = np.unique(controls.subjects)
    for n_subjects in rng.integers(24, 121, n_studies):
        drawn = rng.permutation(subjects)
        labelled = controls.with_labels({subject: index % 2 for index, subject in enumerate(drawn)})
        rows = np.flatnonzero(np.isin(controls.subjects, drawn[:n_subjects]))
        study, tables = labelled.select_rows(rows), []
        for split in Protocol(folds=5).splits(study, seed):
            fitted = model.clone()
            fitted.fit(labelled, rows[split.train])
            outputs = fitted.predict(labelled, rows[split.test])
            tables.append(make_predictions_table(study, split, split.test, outputs))
        auc = compute_headline(pl.concat(tables), study.design).value
        yield np.nan if auc is None else auc


def main() -> None:
    parser = argparse.ArgumentParser(description="Score models on effects that are planted in real EEG.")
    parser.add_argument("--data", type=Path, required=True, help="holds moscow/, semmelweis/ and adhd/")
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--seed", type=int, default=0, help="draws the subjects and their groups")
    parser.add_argument("--output", type=Path, help="a CSV file for the score of every study")
    parser.add_argument("--null", type=int, default=40, help="the first model's studies without an effect")
    options = parser.parse_args()
    controls = load_controls(options.data)
    scores = pl.DataFrame(score_models(controls, options.models, options.seed))
    if options.output:
        scores.write_csv(options.output)
    print("| Effect | " + " | ".join(f"`{name}`" for name in options.models) + " |")
    print("|---" * (1 + len(options.models)) + "|")
    means = scores.pivot("model", index="effect", values="auc", aggregate_function="mean")
    for effect, *aucs in means.rows():
        print(f"| {EFFECTS[effect][0]} | " + " | ".join(f"{auc:.2f}" for auc in aucs) + " |")
    if options.null:
        model = build_model(compose_config([f"model={options.models[0]}"]))
        aucs = list(score_without_effect(model, controls, options.null, options.seed))
        print(f"\nWithout an effect, `{options.models[0]}` has a mean AUC of {np.mean(aucs):.2f}.")


if __name__ == "__main__":
    main()
