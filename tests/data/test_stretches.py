"""Only valid, unbroken signal is in a stretch, and events are at their places, in every format."""

from pathlib import Path

import edfio
import mne
import numpy as np
import polars as pl
import pytest
import scipy.io

from szdl.data.readers import read_recording
from szdl.data.readers.annotations import is_bad, is_join
from szdl.data.readers.base import ReadOptions
from szdl.data.readers.stretches import find_valid_stretches
from szdl.data.recording import Annotation, Recording
from tests import format_writers as write
from tests.writers import simulated, write_any, write_edf

SIGNAL = simulated().signal[:4]
NAMES = ["Fp1", "T3", "Cz", "O1"]
TRIALS = SIGNAL.reshape(4, 4, 256).swapaxes(0, 1)
CONDITIONS = ["1", "2", "2", "1"]
TIMES = np.arange(256) / 128 - 0.5


def stretches(recording):
    return [(part.start, part.stop, round(part.clock, 4)) for part in recording.stretches]


def omissions(recording):
    return [(round(gap.onset, 4), round(gap.seconds, 4), gap.reason) for gap in recording.history.omissions]


def raw_of(signal=SIGNAL, annotations=None, first_samp=0):
    raw = mne.io.RawArray(signal * 1e-6, mne.create_info(NAMES, 128, "eeg"), first_samp, verbose="error")
    return raw.set_annotations(annotations)


def saved(raw, name):
    if name.endswith(".fif"):
        raw.save(name, verbose="error")
    else:
        mne.export.export_raw(name, raw, verbose="error")
    return name


def table(**columns):
    pl.DataFrame({**columns, **dict(zip(NAMES, SIGNAL, strict=True))}).write_csv("r.csv")
    return "r.csv"


def mat(**variables):
    scipy.io.savemat("r.mat", variables)
    return "r.mat"


CLOCK = np.arange(1024) / 128 + 0.5 * (np.arange(1024) >= 384)
TONE = 7 * (np.arange(1024) == 576)
RECORDS = [0, 1, 2, 3.5, 4.5, 5.5, 6.5, 7.5]


@pytest.mark.parametrize(
    "writer",
    [
        lambda: write.write_paused_edf(Path("r.edf"), SIGNAL, NAMES, RECORDS, [(5, 0, "7")]),
        lambda: write.write_paused_edf(Path("r.bdf"), SIGNAL, NAMES, RECORDS, [(5, 0, "7")]),
        lambda: write.write_paused_edf(Path("r.edf"), SIGNAL, NAMES, RECORDS, [(5, 0, "7")], kind="C"),
        lambda: write.write_paused_edf(
            Path("r.edf"), np.vstack([SIGNAL, TONE]), [*NAMES, "Trigger"], RECORDS
        ),
        lambda: write.write_persyst(
            Path("r.lay"), SIGNAL, NAMES, "[SampleTimes]\n0=100\n384=103.5\n[Comments]\n4.5,0,0,100,7\n"
        ),
        lambda: table(time=CLOCK, marker=TONE),
        lambda: table(time=np.arange(1024), counter=np.rint(CLOCK * 128) % 256, marker=TONE),
        lambda: mat(data=SIGNAL, labels=NAMES, time=CLOCK, trigger=TONE),
    ],
)
def test_a_pause_ends_a_stretch_and_the_clock_runs_on(writer):
    recording = read_recording(writer(), options=ReadOptions(rate=128))
    assert stretches(recording) == [(0, 384, 0), (384, 1024, 3.5)]
    assert omissions(recording) == [(3, 0.5, "pause")]
    assert [mark.onset for mark in recording.find_annotations([7])] == [pytest.approx(5)]


def test_a_bad_span_may_reach_across_a_pause_and_past_the_signals_length():
    spans = [(2.5, 2, "BAD_x"), (8.25, 0.25, "bad")]
    recording = read_recording(write.write_paused_edf(Path("r.edf"), SIGNAL, NAMES, RECORDS, spans))
    assert stretches(recording) == [(0, 320, 0), (512, 992, 4.5)]


def with_events_tsv(*rows):
    Path("r_events.tsv").write_text("\n".join(["onset\tduration\ttrial_type\tvalue", *rows]))
    return write_edf(Path("r.edf"), SIGNAL, NAMES, annotations=[(1, "Stimulus"), (6, "blink")])


BAD = mne.Annotations([2, 3], [2, 2], ["BAD_movement", "bad blink"])


@pytest.mark.parametrize(
    "writer",
    [
        *(lambda name=name: saved(raw_of(annotations=BAD), name) for name in ("r.edf", "r.set", "r.vhdr")),
        lambda: saved(raw_of(annotations=BAD, first_samp=1000), "r.fif"),
        lambda: write.write_brainvision(
            Path("r.vhdr"), SIGNAL, NAMES, ["Bad Interval,Userdefined,257,384,0"]
        ),
        lambda: with_events_tsv("2\t3\tBAD_movement\tn/a"),
        lambda: table(time=np.arange(1024) / 128, event=[None] * 256 + ["BAD"] * 384 + [None] * 384),
    ],
)
def test_a_bad_span_is_in_no_stretch(writer):
    recording = read_recording(writer())
    assert stretches(recording) == [(0, 256, 0), (640, 1024, 5)]
    assert sum(seconds for _, seconds, _ in omissions(recording)) == 3


@pytest.mark.parametrize(
    "writer",
    [
        lambda: saved(mne.concatenate_raws([raw_of(SIGNAL[:, :384]), raw_of(SIGNAL[:, 384:])]), "r.fif"),
        lambda: write.write_eeglab(
            Path("r.set"), SIGNAL, NAMES, [("boundary", 0.5, 9), ("boundary", 384.5, 500)]
        ),
        lambda: write.write_eeglab(Path("r.set"), SIGNAL, NAMES, [(-99, 384.5, np.nan), (3, 10, [])]),
        lambda: write.write_brainvision(Path("r.vhdr"), SIGNAL, NAMES, ["New Segment,,385,1,0"]),
        lambda: saved(raw_of(annotations=mne.Annotations([3], [2], ["boundary"])), "r.edf"),
        lambda: with_events_tsv("2.99609\t4\tSTATUS\tboundary"),
        lambda: table(time=np.r_[0:384, 0:640] / 128),
        lambda: table(trial=[1] * 384 + [2] * 640),
    ],
)
def test_a_join_ends_a_stretch_and_costs_no_sample(writer):
    recording = read_recording(writer(), options=ReadOptions(rate=128))
    assert stretches(recording) == [(0, 384, 0), (384, 1024, 3)]
    assert omissions(recording) == [(3, 0, "join")]


@pytest.mark.parametrize("name", ["badge", "Baden", "edge", "boundary_face", "eyes_closed", "word/bad"])
def test_other_names_are_ordinary_events(name):
    assert not is_bad(Annotation(0, name))
    assert not is_join(Annotation(0, name))


@pytest.mark.parametrize(
    ("name", "filler", "reason"),
    [
        ("r.edf", 0, "constant"),
        ("r.vhdr", -500, "constant"),
        ("r.fif", np.nan, "not a number"),
        ("r.csv", np.nan, "not a number"),
    ],
)
def test_padding_and_dropouts_are_in_no_stretch(name, filler, reason):
    signal = SIGNAL.copy()
    signal[:, :64] = signal[:, 512:576] = signal[:, -128:] = filler
    recording = read_recording(write_any(Path(name), signal, NAMES), options=ReadOptions(rate=128))
    assert stretches(recording) == [(64, 512, 0.5), (576, 896, 4.5)]
    assert omissions(recording) == [(0, 0.5, reason), (4, 0.5, reason), (7, 1, reason)]


def marked_by_channel():
    marks = mne.Annotations([2, 0], [3, 7], ["BAD_pop", "BAD_loose"], ch_names=[["Fp1"], ["O1"]])
    return saved(raw_of(annotations=marks), "r.fif")


@pytest.mark.parametrize(
    "writer",
    [
        marked_by_channel,
        lambda: write.write_brainvision(
            Path("r.vhdr"), SIGNAL, NAMES, ["Bad Interval,,257,384,1", "Bad Interval,,1,896,4"]
        ),
    ],
)
def test_a_bad_span_of_one_channel_is_cut_only_if_that_channel_is_read_and_mostly_good(writer):
    path = writer()
    assert stretches(read_recording(path)) == [(0, 256, 0), (640, 1024, 5)]
    recording = read_recording(path, ["Cz", "O1"])
    assert stretches(recording) == [(0, 1024, 0)]
    assert [channel.bad for channel in recording.details] == [None, "the file"]


def test_a_trial_that_eeglab_marks_for_rejection_is_left_out():
    path = write.write_eeglab(
        Path("r.set"), TRIALS.transpose(1, 2, 0), NAMES, reject={"rejmanual": [0, 1, 0, 0]}
    )
    assert omissions(read_recording(path)) == [(2, 2, "marked bad")]


def test_padding_that_repeats_the_last_sample_leaves_that_one():
    path = write_edf(Path("r.edf"), np.pad(SIGNAL, [(0, 0), (0, 128)], "edge"), NAMES)
    assert stretches(read_recording(path)) == [(0, 1024, 0)]
    assert stretches(read_recording(path, options=ReadOptions(keep_constant=True))) == [(0, 1152, 0)]


def test_one_flat_channel_is_no_dropout():
    signal = SIGNAL.copy()
    signal[0, :512] = 0
    assert stretches(read_recording(write_edf(Path("r.edf"), signal, NAMES))) == [(0, 1024, 0)]


@pytest.mark.parametrize("seed", range(12))
def test_every_sample_is_in_one_stretch_or_one_omission(seed):
    random, signal, invalid = np.random.default_rng(seed), SIGNAL.copy(), np.zeros(1024, bool)
    marks = []
    for start, length, kind in zip(
        *random.integers([[0], [0], [0]], [[1024], [200], [3]], (3, 6)), strict=True
    ):
        invalid[start : start + length] |= kind < 2
        signal[:, start : start + length * (kind == 0)] = np.nan
        marks += [Annotation(start / 128, ["", "BAD", "boundary"][kind], length / 128)]
    found, left_out = find_valid_stretches(signal, 128, None, marks, keep_constant=False)
    covered = np.zeros(1024, int)
    for part in found:
        covered[part.start : part.stop] += 1
        assert not any(part.start < mark.onset * 128 < part.stop for mark in marks if mark.name)
    np.testing.assert_array_equal(covered, ~invalid)
    assert sum(gap.seconds for gap in left_out) * 128 == invalid.sum()


def epochs_fif():
    events = np.column_stack([[100, 900, 1000, 5000], np.zeros(4), CONDITIONS]).astype(float).astype(int)
    epochs = mne.EpochsArray(TRIALS * 1e-6, mne.create_info(NAMES, 128, "eeg"), events, -0.5, verbose="error")
    return saved(epochs, "r.fif")


def epochs_set(apart):
    events = [(name, 256 * n + 65, 0) for n, name in enumerate(CONDITIONS)] + [("response", 256 + 20, 0)]
    return write.write_eeglab(Path("r.set"), TRIALS.transpose(1, 2, 0), NAMES, events, apart, xmin=-0.5)


def epochs_brainvision():
    kinds = [("New Segment,", 1), ("Time 0,", 65), ("Stimulus,S  {}", 65)]
    markers = [
        f"{kind.format(name)},{256 * n + at},1,0" for n, name in enumerate(CONDITIONS) for kind, at in kinds
    ]
    common = "SegmentationType=MARKERBASED\nSegmentDataPoints=256\n"
    return write.write_brainvision(Path("r.vhdr"), SIGNAL, NAMES, markers, common)


FIELDTRIP = {"label": NAMES, "fsample": 128, "trialinfo": np.array([[1, 9], [2, 9], [2, 9], [1, 9]])}


@pytest.mark.parametrize(
    "writer",
    [
        epochs_fif,
        lambda: epochs_set(apart=False),
        lambda: epochs_set(apart=True),
        epochs_brainvision,
        lambda: mat(data={"trial": write.cells(TRIALS), "time": write.cells([TIMES] * 4), **FIELDTRIP}),
        lambda: write.write_mat73(
            Path("r.mat"), {"data": {"trial": list(TRIALS), "time": [TIMES] * 4, **FIELDTRIP}}
        ),
        lambda: table(time=np.tile(TIMES, 4), condition=np.repeat(CONDITIONS, 256)),
    ],
)
def test_each_trial_is_a_stretch_with_its_condition(writer):
    recording = read_recording(writer())
    np.testing.assert_allclose(recording.signal, SIGNAL, atol=1e-3)
    assert stretches(recording) == [(256 * n, 256 * (n + 1), 2 * n) for n in range(4)]
    assert [(part.condition[-1], part.event) for part in recording.stretches] == [
        (name, 0.5) for name in CONDITIONS
    ]
    assert [mark.onset for mark in recording.find_annotations([2])] == [2.5, 4.5]


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 2, 0), (2, 1, 0)])
def test_an_array_of_trials_in_any_order_of_axes_and_one_of_them_padded(axes):
    trials = TRIALS[:3].copy()
    trials[1, :, 200:] = 0
    recording = read_recording(mat(x=trials.transpose(axes), labels=NAMES, fs=128, y=[5, 6, 7]))
    assert [(part.start, part.condition) for part in recording.stretches] == [(0, "5"), (512, "7")]
    np.testing.assert_array_equal(recording.signal[:, 512:], SIGNAL[:, 512:768])


def test_trials_given_in_three_dimensions_are_laid_end_to_end():
    events = [(10.0 * n, name) for n, name in enumerate(CONDITIONS)]
    recording = Recording("r", TRIALS, 128, NAMES, events, trial_event=0.5).normalize_layout()
    np.testing.assert_array_equal(recording.signal, SIGNAL)
    assert [mark.onset for mark in recording.find_annotations(["2"])] == [10.5, 20.5]


def test_events_tsv_gives_names_and_codes_in_place_of_the_files_own():
    recording = read_recording(
        with_events_tsv("1\t0\tn/a\t11", "4\t0\tsound\t11.0", "5\t2\teyes_closed\tn/a")
    )
    assert [mark.onset for mark in recording.find_annotations([11])] == [1, 4]
    assert recording.find_annotations(["Eyes_Closed"])[0].duration == 2
    assert [name for _, name in recording.events] == ["11", "sound", "eyes_closed", "blink"]


def test_a_trigger_channel_counts_beside_annotations_and_not_twice():
    codes = np.zeros(1024)
    codes[128:130], codes[256:260], codes[600:] = 11, 12, 2**20
    status = edfio.BdfSignal(codes, 128, label="Status", physical_range=(-(2**23), 2**23 - 1))
    series = edfio.BdfSignal(SIGNAL[0].astype(float), 128, label="Cz", physical_dimension="uV")
    edfio.Bdf([series, status], annotations=[edfio.EdfAnnotation(1, None, "11")]).write("r.bdf")
    assert read_recording("r.bdf").events == [(1, "11"), (2, "12")]
    info = mne.create_info(["Cz", "STI 014"], 128, ["eeg", "stim"])
    raw = mne.io.RawArray([SIGNAL[0] * 1e-6, codes], info, verbose="error")
    assert (
        read_recording(saved(raw.set_annotations(BAD[:1]), "r.fif")).find_annotations([11, 12])[1].onset == 2
    )
