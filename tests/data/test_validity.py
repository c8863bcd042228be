"""Which channel is valid when: calibration, gaps and gains of single channels, and what markers say."""

from pathlib import Path

import edfio
import numpy as np
import pytest
import scipy.signal

from szdl.data.cohorts.folder import Folder
from szdl.data.preprocessing import Preprocessing
from szdl.data.preprocessing.repair import OUT_OF_SCALE
from szdl.data.readers import read_recording
from szdl.data.readers.annotations import is_bad
from szdl.data.readers.base import ReadOptions
from szdl.data.readers.memory import convert_to_recording
from szdl.data.recording import Annotation
from szdl.data.store import prepare
from szdl.errors import SzdlError
from tests import format_writers as write
from tests.writers import simulated, write_any, write_edf

OWN = simulated(seconds=20)
SIGNAL, NAMES = OWN.signal, OWN.channels
C3 = NAMES.index("C3")


def cut(path, **settings):
    steps = Preprocessing(**settings)
    return steps(
        steps.read_needed_channels(lambda channels: read_recording(path, channels, ReadOptions(rate=128)))
    )


def in_memory(signal, channels=NAMES, sfreq=128):
    return convert_to_recording(
        signal, name="r", sfreq=sfreq, channels=channels[: signal.shape[-2]], unit="uV"
    )


WAVES = {
    "square": lambda t: scipy.signal.square(2 * np.pi * t),
    "slow square": lambda t: scipy.signal.square(0.5 * np.pi * t),
    "sine": lambda t: np.sin(20 * np.pi * t),
    "triangle": lambda t: scipy.signal.sawtooth(4 * np.pi * t, 0.5),
    "pulses": lambda t: 2.0 * (t % 1 < 0.1),
    "filtered square": lambda t: scipy.signal.square(np.pi * t) * np.exp(-(t % 1) / 0.3),
    "odd rate": lambda t: np.sin(2 * np.pi * 7.3 * t),
    "two shapes": lambda t: np.where(t < 5, np.sign(np.sin(7 * t)), 2 * np.sin(31 * t)),
    "gains": lambda t: (
        np.linspace(0.5, 2, 8)[:, None] * (-1) ** np.arange(8)[:, None] * np.sign(np.sin(7 * t))
    ),
    "phases": lambda t: np.sin(20 * np.pi * t + np.arange(8)[:, None]),
}


def calibrated(shape, at, seconds=10.0, noise=0.5):
    times = np.arange(round(seconds * 128)) / 128
    wave = 50 * WAVES[shape](times) + np.random.default_rng(0).normal(0, noise, (8, len(times)))
    return np.hstack([SIGNAL[:, :at], wave, SIGNAL[:, at:]])


def calibration_in(recording):
    found = [gap for gap in recording.history.omissions if gap.reason == "calibration"]
    return [found[0].onset * 128, (found[-1].onset + found[-1].seconds) * 128] if found else []


@pytest.mark.parametrize("at", [0, 777, 2560])
@pytest.mark.parametrize("shape", WAVES)
def test_calibration_of_any_shape_and_place_is_left_out_to_the_sample(shape, at):
    assert calibration_in(in_memory(calibrated(shape, at))) == pytest.approx([at, at + 1280], abs=2)


@pytest.mark.parametrize(
    ("channels", "seconds", "noise"), [(1, 10, 0.5), (2, 10, 0.5), (8, 3, 0.5), (8, 60, 1), (8, 10, 0)]
)
def test_calibration_in_few_channels_short_long_and_noiseless(channels, seconds, noise):
    recording = in_memory(calibrated("square", 0, seconds, noise)[:channels])
    assert calibration_in(recording) == pytest.approx([0, 128 * seconds], abs=2)


def test_the_segments_after_calibration_are_those_without_it():
    segments = cut(write_edf(Path("r.edf"), calibrated("square", 0), NAMES))
    np.testing.assert_allclose(np.hstack(segments.signals), SIGNAL, atol=0.01)
    assert segments.account.seconds_left_out == {"calibration": 10}


TIMES = np.arange(2560) / 128
HALF = TIMES > 12
ARTEFACTS = np.random.default_rng(1).normal(0, 300, SIGNAL.shape) * HALF


@pytest.mark.parametrize(
    "added",
    [
        1000 * np.sin(100 * np.pi * TIMES) + ARTEFACTS,
        1000 * np.sin(100 * np.pi * TIMES) * HALF,
        100 * np.sin(20 * np.pi * TIMES) * HALF,
        8 * simulated(3, seconds=20).signal[0] + ARTEFACTS,
        500 * TIMES + ARTEFACTS,
        300.0 * (TIMES % 2 < 0.3) * HALF,
        -SIGNAL * HALF,
    ],
    ids=["mains", "burst of mains", "alpha", "poor reference", "drift", "blinks", "padding"],
)
def test_what_all_channels_share_over_the_eeg_is_no_calibration(added):
    recording = in_memory(SIGNAL + added)
    assert (calibration_in(recording), recording.notes) == ([], [])


def changed(change, rows=(C3,)):
    signal = SIGNAL.copy()
    for row in rows:
        change(signal[row])
    return signal


def filled(value, where):
    return lambda series: series.__setitem__(where, value)


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("r.set", np.nan, "not a number"),
        ("r.csv", np.nan, "not a number"),
        ("r.fif", np.inf, "not a number"),
        ("r.edf", 0, "constant"),
    ],
)
def test_a_gap_in_one_channel_costs_its_time_if_that_channel_is_used(name, value, reason):
    path = write_any(Path(name), changed(filled(value, slice(768, 960))), NAMES)
    segments = cut(path, highpass=1)
    assert segments.onsets.tolist() == [0, 7.5, 12.5]
    assert np.isfinite(segments.signals).all()
    assert segments.account.seconds_left_out[reason] == 1.5
    (notice,) = [note for note in segments.account.notices if note.code == "signal_excluded"]
    assert notice.startswith("1.5 s") and "(C3)" in notice
    assert len(cut(path, channels=["Fz", "Cz"]).onsets) == 4


@pytest.mark.parametrize("where", [slice(None), slice(None, None, 100), slice(200, 2000)])
@pytest.mark.parametrize("channels", [None, ["C3", "Cz"]])
def test_a_channel_whose_gaps_would_cost_most_segments_is_interpolated(where, channels):
    segments = cut(write_any(Path("r.fif"), changed(filled(np.nan, where)), NAMES), channels=channels)
    assert (len(segments.onsets), segments.account.channels_rebuilt) == (4, {"C3": "not a number"})
    assert np.isfinite(segments.signals).all()


def test_a_gap_costs_a_trial_and_one_in_most_channels_costs_time():
    trials = changed(filled(np.nan, 300)).reshape(8, 10, 256).swapaxes(0, 1)
    assert Preprocessing()(in_memory(trials)).onsets.tolist() == [0, *range(4, 20, 2)]
    most = Preprocessing()(in_memory(changed(filled(np.nan, slice(1800)), range(6))))
    assert (most.onsets.tolist(), most.account.channels_rebuilt) == ([1800 / 128], {})


def test_what_can_be_neither_cut_nor_interpolated_is_kept_if_flat_and_refused_if_missing():
    assert len(Preprocessing()(in_memory(changed(filled(0, slice(2400)), [0])[:2])).onsets) == 4
    with pytest.raises(SzdlError, match=f"NaN or infinite values in {NAMES[0]}"):
        Preprocessing()(in_memory(changed(filled(np.nan, slice(2400)), [0])[:2]))


def test_a_stimulus_that_is_the_word_bad_is_no_bad_span():
    Path("r_events.tsv").write_text("onset\tduration\ttrial_type\tvalue\n3\t1\tword\tbad\n5\t1\treject\t2\n")
    assert len(read_recording(write_edf(Path("r.edf"), SIGNAL, NAMES)).stretches) == 1


def test_keep_constant_keeps_a_channel_that_stands_still():
    path = write_edf(Path("r.edf"), changed(filled(0, slice(900))), NAMES)
    assert len(Preprocessing()(read_recording(path, options=ReadOptions(keep_constant=True))).onsets) == 4


@pytest.mark.parametrize("unit", ["mV", "V", "nV"])
@pytest.mark.parametrize("channels", [NAMES, ["C3"]])
def test_a_channel_with_a_wrong_unit_in_its_header_is_rescaled(unit, channels):
    units = [unit if name == "C3" else "uV" for name in NAMES]
    rows = zip(SIGNAL.astype(float), NAMES, units, strict=True)
    edfio.Edf(
        [edfio.EdfSignal(row, 128, label=name, physical_dimension=own) for row, name, own in rows]
    ).write("r.edf")
    segments = cut("r.edf", channels=channels)
    np.testing.assert_allclose(segments.signals[:, channels.index("C3")].ravel(), SIGNAL[C3], atol=0.01)
    assert segments.notes[0].code == "channel_unit_corrected"
    assert f"C3 ('{unit}')" in segments.notes[0]


@pytest.mark.parametrize("gain", [1e-6, 1e-3, 0.01, 100, 1e3, 1e6])
def test_a_channel_out_of_scale_for_no_stated_reason_is_interpolated(gain):
    segments = Preprocessing()(in_memory(changed(lambda series: series.__imul__(gain), [0, C3])))
    assert segments.account.channels_rebuilt == {NAMES[0]: "out of scale", "C3": "out of scale"}
    assert 0.3 < segments.signals[:, C3].std() / SIGNAL[C3].std() < 3


def test_a_cohort_warns_of_signals_that_are_not_eeg_and_cannot_be_repaired():
    labels = [f"ch{n}" for n in range(1, 9)]
    write_edf(Path("lab/hc/a.edf"), changed(lambda series: series.__imul__(1000), [2]), labels)
    write_edf(Path("lab/sz/b.edf"), calibrated("square", 0)[:, :1280], labels)
    scale, wave = prepare(Folder("lab")).caveats[-2:]
    assert scale.startswith(f"hc/a.edf: {OUT_OF_SCALE}") and "ch3" in scale
    assert wave.startswith("sz/b.edf") and "calibration" in wave


STATES = [(0, "eyes_open"), (3, "Eyes Closed"), (10, "eyes_open"), (14, "eyes-closed")]


def as_table(marks, header=",marker"):
    words = {128 * onset: f",{name}" for onset, name in marks}
    rows = [",".join(map(str, row)) + words.get(n, "," * bool(header)) for n, row in enumerate(SIGNAL.T)]
    Path("r.csv").write_text("\n".join([",".join(NAMES) + header, *rows]))
    return "r.csv"


def as_sidecar(marks):
    Path("r_events.tsv").write_text(
        "onset\tduration\ttrial_type\n" + "".join(f"{t}\tn/a\t{x}\n" for t, x in marks)
    )
    return write_edf(Path("r.edf"), SIGNAL, NAMES)


WRITERS = [
    lambda marks: write_edf(Path("r.edf"), SIGNAL, NAMES, annotations=marks),
    lambda marks: write.write_brainvision(
        Path("r.vhdr"), SIGNAL, NAMES, [f"Comment,{name},{128 * onset + 1},1,0" for onset, name in marks]
    ),
    lambda marks: write.write_eeglab(Path("r.set"), SIGNAL, NAMES, [(x, 128 * t + 1, 0) for t, x in marks]),
    as_sidecar,
    as_table,
    lambda marks: as_table(marks, header=""),
]


STATES_WITH_A_JOIN = [*STATES, (5, "eyes_closed"), (7, "boundary")]
PAIRED_MARKERS = [(3, "eyes_closed_start"), (5, "tone"), (10, "eyes_closed_end"), (14, "Start eyes closed")]


@pytest.mark.parametrize(
    ("writer", "marks"),
    [
        *((writer, STATES_WITH_A_JOIN) for writer in WRITERS),
        (WRITERS[0], STATES),
        (WRITERS[0], PAIRED_MARKERS),
    ],
)
def test_a_marker_starts_a_state_that_lasts_until_the_next(writer, marks):
    segments = cut(writer(sorted(marks)), spans=["eyes_closed"], segment_seconds=1)
    assert segments.onsets.tolist() == [*range(3, 10), *range(14, 20)]
    assert segments.account.seconds_left_out == {"outside the spans": 7}


def test_a_trigger_pulse_starts_a_state():
    codes = 20 * (abs(TIMES - 3.05) < 0.051) + 30 * (abs(TIMES - 9.05) < 0.051)
    path = write_edf(Path("r.edf"), np.vstack([SIGNAL, codes]), [*NAMES, "Trigger"])
    assert cut(path, spans=[20], segment_seconds=2).onsets.tolist() == [3, 5, 7]
    with pytest.raises(SzdlError, match=r"no span 40.*20, 30"):
        cut(path, spans=[40])


@pytest.mark.parametrize("writer", WRITERS)
def test_joins_and_bad_spans_in_other_words(writer):
    joins = ["Boundary", "NewSegment", "Recording resumed", "REC START MT01 EEG", "DC reset", "discontinuity"]
    marks = [(0, "Recording starts"), *zip(range(3, 9), joins, strict=True), (9, "pause"), (10, "break")]
    marks += [
        (11, "BAD_start"),
        (12, "BAD_end"),
        (14, "Artifact on"),
        (16, "Artifact off"),
        (19, "Stop recording"),
    ]
    recording = read_recording(writer(marks), options=ReadOptions(rate=128))
    assert [round(part.clock) for part in recording.stretches] == [0, *range(3, 9), 12, 16]


@pytest.mark.parametrize(
    ("name", "seconds", "bad"),
    [
        ("muscle artefact", 2, True),
        ("artifact", 0, False),
        ("artifact_free", 2, False),
        ("no artifact", 2, False),
    ],
)
def test_an_artefact_is_bad_if_it_lasts(name, seconds, bad):
    assert is_bad(Annotation(0, name, seconds)) == bad


def test_biosemis_status_channel_marks_where_the_recording_went_on():
    status = 2.0**20 + 2**16 * ((TIMES < 0.5) | (abs(TIMES - 7.25) <= 0.25))
    line = edfio.BdfSignal(status, 128, label="Status", physical_range=(-(2**23), 2**23 - 1))
    edfio.Bdf([edfio.BdfSignal(SIGNAL[0].astype(float), 128, label="Cz"), line]).write("r.bdf")
    assert [part.clock for part in read_recording("r.bdf").stretches] == [0, 7]
