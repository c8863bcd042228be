"""Recordings and cohorts, written in the layouts that users have."""

import datetime

import edfio
import mne
import mne_bids
import numpy as np
import polars as pl

from szdl.data.cohorts.demo import Demo

WARSAW = [
    "Fp2",
    "F8",
    "T4",
    "T6",
    "O2",
    "Fp1",
    "F7",
    "T3",
    "T5",
    "O1",
    "F4",
    "C4",
    "P4",
    "F3",
    "C3",
    "P3",
    "Fz",
    "Cz",
    "Pz",
]
KAGGLE = ["Fp1", "F3", "FC3", "C3", "T7", "CP3", "Fz", "FC4", "FCz", "Cz", "C4", "CP4", "VEOa", "Nose"]


def simulated(index=0, **settings):
    demo = Demo(**{"subjects": index + 1, "seconds": 8, "effect": 2, **settings})
    return demo.read(demo.sources()[index], None)


def write_edf(path, signal, labels, sfreq=128, unit="uV", date=None, annotations=(), extra=()):
    path.parent.mkdir(parents=True, exist_ok=True)
    signals = [
        edfio.EdfSignal(np.asarray(series, float), sfreq, label=label, physical_dimension=unit)
        for series, label in zip(signal, labels, strict=True)
    ]
    marks = [edfio.EdfAnnotation(onset, None, text) for onset, text in annotations]
    edfio.Edf([*signals, *extra], recording=edfio.Recording(startdate=date), annotations=marks or None).write(
        path
    )
    return path


def write_any(path, signal, labels, sfreq=128):
    """In the format that the suffix names."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".npy":
        np.save(path, signal)
    elif path.suffix == ".csv":
        pl.DataFrame(dict(zip(labels, signal, strict=True))).write_csv(path)
    else:
        raw = mne.io.RawArray(
            signal.astype(float) * 1e-6, mne.create_info(list(labels), sfreq, "eeg"), verbose="error"
        )
        if path.suffix == ".fif":
            raw.save(path, verbose="error")
        else:
            mne.export.export_raw(path, raw, verbose="error")
    return path


def write_cohort(root, names, **settings):
    """Odd positions are patients."""
    for index, name in enumerate(names):
        recording = simulated(index, **settings)
        write_edf(root / name, recording.signal, recording.channels)
    return root


def write_eea(path, signal, ending="\n"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes("".join(f"{value:.2f} {ending}" for value in np.ravel(signal)).encode())


def write_warsaw(root, seconds=52):
    """Three of each class, with the reported defects. Returns the signals, in WARSAW's order."""
    signals = {}
    for index, name in enumerate(["h01", "s01", "h02", "s02", "h12", "s14"]):
        signal = signals[name] = simulated(index, montage=WARSAW, rate=250, seconds=seconds).signal
        signal[:, -750:] = 0
        if name == "s14":
            signal[WARSAW.index("C3"), : signal.shape[1] // 3] = 0
        order = np.argsort(WARSAW) if name == "h12" else np.arange(19)
        date = datetime.date(2003 if name[0] == "h" else 2006, 6, 1 + index)
        write_edf(root / f"{name}.edf", signal[order], np.array(WARSAW)[order].tolist(), 250, date=date)
    return signals


def kaggle_trial(subject, trial, condition, columns=KAGGLE):
    """``(time, channel)``, with an offset that tells which trial and channel it is."""
    noise = np.random.default_rng([subject, trial, condition]).normal(0, 10, (3072, len(columns)))
    return (noise - noise.mean(0) + 100 * trial + 10 * condition + np.arange(len(columns))).round(4)


def write_kaggle(root, subjects=(1, 2, 3, 25, 26, 67), columns=KAGGLE):
    """Two parts; blocks out of order, a trial without condition 1, both layouts and kinds of index."""
    first = root / "button-tone-sz"
    first.mkdir(parents=True)
    (first / "columnLabels.csv").write_text(
        ",".join(["subject", "trial", "condition", "sample", *columns]) + "\n"
    )
    people = [
        f"{n}, {int(25 <= n <= 58 or n >= 67)}, {'MF'[n % 2]}, {20 + n % 30}, 16.0\n" for n in range(1, 82)
    ]
    (first / "demographic.csv").write_text("subject, group, gender, age, education\n" + "".join(people))
    for subject in subjects:
        part = root / "buttontonesz2" if 25 <= subject <= 65 else first
        path = part / f"{subject}.csv" if subject == 2 else part / f"{subject}.csv" / f"{subject}.csv"
        path.parent.mkdir(parents=True, exist_ok=True)
        blocks = [
            np.column_stack(
                [
                    np.tile([subject, *block], (3072, 1)),
                    np.arange(1, 3073),
                    kaggle_trial(subject, *block, columns),
                ]
            )
            for block in [(3, 1), (1, 2), (2, 3), (1, 1)]
        ]
        table = pl.DataFrame(np.vstack(blocks))
        table.with_columns(pl.nth(0, 1, 2, 3).cast(int if subject % 2 else float)).write_csv(
            path, include_header=False
        )
    return root


def write_bids(root, recordings, tasks=("rest",), events=()):
    """``recordings`` holds (subject, label, signal, channels)."""
    for subject, _, signal, channels in recordings:
        raw = mne.io.RawArray(
            signal.astype(float) * 1e-6, mne.create_info(channels, 128, "eeg"), verbose="error"
        )
        raw.set_annotations(mne.Annotations(list(events), 0, "tone"))
        for task in tasks:
            path = mne_bids.BIDSPath(subject=subject, task=task, root=root)
            mne_bids.write_raw_bids(raw, path, format="BrainVision", allow_preload=True, verbose="error")
    rows = [f"sub-{subject}\t{['Control', 'Psychosis'][label]}\n" for subject, label, *_ in recordings]
    (root / "participants.tsv").write_text("participant_id\ttype\n" + "".join(rows))
    return root
