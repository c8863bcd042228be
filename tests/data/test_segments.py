"""Which times and channels become segments, and what the recording log says about the rest."""

import json
from dataclasses import replace

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from szdl.data.preprocessing import Preprocessing
from szdl.data.preprocessing.quality import check_amplitude, infer_reference
from szdl.data.preprocessing.recording_log import RecordingLog
from szdl.data.recording import Annotation, Channel, History, Omission, Recording, Stretch
from szdl.errors import SzdlError
from tests.writers import simulated

RATE = 100
CAP = ["F3", "Fz", "F4", "T3", "C3", "Cz", "C4", "T4", "P3", "Pz", "P4", "O1", "O2"]


def ramp(seconds, **more):
    """Each sample holds its own index."""
    return Recording("r.edf", np.arange(seconds * RATE, dtype=np.float32)[None], RATE, ["Cz"], **more)


def paused(**more):
    """20 s of signal, with a pause of 3 s after 7 s."""
    history = History(omissions=[Omission(7, 3, "pause")])
    return ramp(20, stretches=[Stretch(0, 700, 0), Stretch(700, 2000, 10)], history=history, **more)


def trials(seconds, conditions="aba", event=0.2):
    size = round(seconds * RATE)
    stretches = [
        Stretch(n * size, (n + 1) * size, n * seconds, name, event) for n, name in enumerate(conditions)
    ]
    return ramp(seconds * len(conditions), stretches=stretches)


def firsts(segments):
    return segments.signals[:, 0, 0].tolist()


def marked_bad(recording, *names):
    signal = recording.signal.copy()
    signal[[recording.channels.index(name) for name in names]] = np.nan
    details = [Channel(name, bad="the file" if name in names else None) for name in recording.channels]
    return replace(recording, signal=signal, details=details)


def test_no_segment_spans_a_pause_and_events_are_found_by_the_clock():
    segments = Preprocessing()(paused())
    assert (firsts(segments), segments.onsets.tolist()) == ([0, 700, 1200], [0, 10, 15])
    assert segments.event_start is None
    marks = [Annotation(onset, "stimulus", code="11") for onset in (1, 6.5, 8, 12)]
    locked = Preprocessing(events=[11], event_start=-0.2, segment_seconds=1)(paused(marks=marks))
    assert (firsts(locked), locked.event_start) == ([80, 880], -0.2)
    assert locked.conditions.tolist() == ["11", "11"]
    assert [note.code for note in locked.notes] == ["recording_breaks", "events_skipped"]
    assert "2 of 4 events" in locked.notes[1]


def test_a_stored_recording_log_keeps_the_codes_of_its_notices():
    log = Preprocessing()(paused(notes=["A note from a user's dataset."])).account
    stored = json.loads(json.dumps(log.to_dict()))
    assert stored["notes"] == log.notes
    restored = RecordingLog.from_dict(stored)
    assert restored == log
    assert [note.code for note in restored.notes] == ["recording_note", "recording_breaks"]


def test_a_recording_log_of_an_older_run_opens_with_plain_notes():
    log = RecordingLog.from_dict({"recording": "r.edf", "notes": ["flat: Cz"]})
    assert log.notes == ["flat: Cz"]
    assert [notice.code for notice in log.notices] == ["recording_note"]


def test_filters_do_not_reach_across_a_break():
    noise = np.random.default_rng(0).standard_normal((1, 2000)).astype(np.float32)
    settings = Preprocessing(highpass=1, lowpass=20, notch=30, sfreq=64)
    alone = settings(Recording("", noise[:, 700:], RATE, ["Cz"])).signals
    noise[:, :700] += 300
    np.testing.assert_array_equal(settings(replace(paused(), signal=noise)).signals[1:], alone)


@given(st.lists(st.integers(1, 700), min_size=1, max_size=6), st.sampled_from([0, 0.5]))
def test_as_many_segments_as_fit_and_every_second_is_accounted_for(sizes, overlap):
    stretches, omissions, at = [], [], 0
    for size in [200, *sizes]:
        stretches.append(Stretch(at, at + size, at / RATE))
        omissions.append(Omission((at + size) / RATE, 0.5, "marked bad"))
        at += size + 50
    signal = np.full((1, at), np.nan, np.float32)
    for stretch in stretches:
        signal[0, stretch.start : stretch.stop] = 1
    recording = Recording("", signal, RATE, ["Cz"], stretches=stretches, history=History(omissions=omissions))
    segments = Preprocessing(segment_seconds=2, overlap=overlap)(recording)
    step, account = 200 * (1 - overlap), segments.account
    assert len(segments.signals) == 1 + sum((size - 200) // step + 1 for size in sizes if size >= 200)
    assert (segments.signals == 1).all()
    assert account.seconds_left_out["marked bad"] == pytest.approx(0.5 * len(stretches))
    assert account.seconds_used + sum(account.seconds_left_out.values()) == pytest.approx(at / RATE)


def test_segments_stay_inside_named_spans():
    marks = [
        Annotation(0, "open", 5),
        Annotation(5, "closed", 7),
        Annotation(12, "closed", 5),
        Annotation(17, "open", 3),
        Annotation(1, "tone"),
    ]
    segments = Preprocessing(spans=["closed"], segment_seconds=4)(ramp(20, marks=marks))
    assert (firsts(segments), set(segments.conditions)) == ([500, 900, 1300], {"closed"})
    assert segments.account.seconds_left_out == {"outside the spans": 8}
    assert firsts(Preprocessing(spans=["closed"], segment_seconds=2)(paused(marks=marks))) == [
        500,
        700,
        900,
        1100,
    ]
    both = Preprocessing(spans=["closed", "open"], segment_seconds=4)(ramp(20, marks=marks))
    assert both.onsets.tolist() == [0, 5, 9, 13]
    with pytest.raises(SzdlError, match="its spans: closed, open"):
        Preprocessing(spans=["asleep"])(ramp(20, marks=marks))
    with pytest.raises(SzdlError, match="without a duration"):
        Preprocessing(spans=["a"])(replace(trials(1), marks=[Annotation(0.2, "a")]))


@pytest.mark.parametrize(
    ("recording", "settings", "expected", "length", "event_start"),
    [
        (trials(1), {}, [0, 100, 200], 100, -0.2),
        (trials(6), {}, [0, 600, 1200], 500, -0.2),
        (trials(1), {"segment_seconds": 0.5}, [0, 50, 100, 150, 200, 250], 50, None),
        (trials(1), {"events": ["a"]}, [0, 200], 100, -0.2),
        (trials(1), {"events": ["b"], "segment_seconds": 0.5}, [120], 50, 0),
        (trials(1), {"event_start": -0.1, "segment_seconds": 0.5}, [10, 110, 210], 50, -0.1),
        (trials(1, event=None), {}, [0, 100, 200], 100, 0),
        (trials(1, event=None), {"event_start": -0.3}, [0, 100, 200], 100, -0.3),
    ],
)
def test_trials(recording, settings, expected, length, event_start):
    segments = Preprocessing(**settings)(recording)
    assert (firsts(segments), segments.signals.shape[2]) == (expected, length)
    assert segments.event_start == pytest.approx(event_start)
    assert segments.conditions.tolist() == ["aba"[3 * int(at) // recording.signal.size] for at in expected]


@pytest.mark.parametrize(
    ("recording", "settings", "words"),
    [
        (trials(1), {"segment_seconds": 2}, "trials of 1 s.*data.segment_seconds"),
        (trials(1), {"events": ["c"]}, r"its trials: a, b"),
        (trials(1), {"event_start": -1}, "data.event_start"),
        (paused(), {"segment_seconds": 15}, "13 s.*data.segment_seconds"),
        (ramp(9, stretches=[]), {}, "no valid signal"),
        (marked_bad(ramp(9), "Cz"), {}, r"cannot be interpolated \(Cz\)"),
    ],
)
def test_a_recording_that_gives_no_segment_is_named(recording, settings, words):
    with pytest.raises(SzdlError, match=rf"r\.edf.*{words}"):
        Preprocessing(**settings)(recording)


def test_a_bad_channel_is_interpolated_as_mne_would_even_if_it_alone_is_chosen():
    clean = simulated(0, montage=CAP)
    raw = mne.io.RawArray(clean.signal, mne.create_info(CAP, 128, "eeg"), verbose="error")
    raw.set_montage("standard_1005", verbose="error").info["bads"] = ["C3"]
    expected = raw.interpolate_bads(verbose="error").get_data("C3")[0, :640]
    broken = marked_bad(clean, "C3")

    def read(channels):
        rows = [CAP.index(name) for name in channels or CAP]
        names, details = [CAP[row] for row in rows], [broken.details[row] for row in rows]
        return replace(broken, signal=broken.signal[rows], channels=names, details=details)

    for channels, row in [(None, CAP.index("C3")), (["C3"], 0)]:
        settings = Preprocessing(channels=channels)
        segments = settings(settings.read_needed_channels(read))
        assert np.corrcoef(segments.signals[0, row], expected)[0, 1] > 0.99
        assert segments.account.channels_rebuilt == {"C3": "marked bad by the file"}


def test_a_net_with_names_of_its_own_is_interpolated_by_its_positions():
    positions = mne.channels.make_standard_montage("biosemi128").get_positions()["ch_pos"]
    field = np.array(list(positions.values())) @ np.random.default_rng(0).standard_normal((3, 500))
    details = [
        Channel(name, bad="x" if name == "C3" else None, position=tuple(at)) for name, at in positions.items()
    ]
    row = list(positions).index("C3")
    recording = Recording(
        "", np.where(np.arange(128)[:, None] == row, 0, field), RATE, list(positions), details=details
    )
    np.testing.assert_allclose(
        Preprocessing()(recording).signals[0, row], field[row], atol=0.02 * field.std()
    )


def test_offsets_are_removed_and_an_ordinary_mean_is_kept():
    clean = simulated(0)
    offsets = np.array([18, -25, 9, 31, -12, 0.2, 0, 90], np.float32)[:, None] * 1000
    shifted = Preprocessing()(replace(clean, signal=clean.signal + offsets))
    centred = clean.signal - clean.signal.mean(1, keepdims=True)
    np.testing.assert_allclose(shifted.signals[0], centred[:, :640], atol=0.005)
    assert shifted.notes[0].code == "offsets_removed"
    assert "offsets of up to 90 mV" in shifted.notes[0]
    raised = replace(clean, signal=clean.signal + 100)
    np.testing.assert_array_equal(Preprocessing()(raised).signals[0], raised.signal[:, :640])


@pytest.mark.parametrize(
    ("gain", "taken", "likely"), [(1e-6, "uV", "V"), (1e-3, "uV", "mV"), (1e6, "V", "uV")]
)
def test_an_unusual_amplitude_names_the_likely_unit(gain, taken, likely):
    clean = simulated(0)
    details = [Channel(name, unit=taken) for name in clean.channels]
    notice = check_amplitude(replace(clean, signal=clean.signal * gain, details=details))
    assert notice.code == "implausible_amplitude"
    assert f"data.unit={likely} " in notice
    assert check_amplitude(clean) is None


def test_a_reference_is_recognised_where_the_file_states_none():
    clean = simulated(0)
    assert infer_reference(clean) is None
    assert infer_reference(replace(clean, signal=clean.signal - clean.signal.mean(0))) == "average"
    assert (
        infer_reference(replace(clean, signal=clean.signal - clean.signal[clean.channels.index("Cz")]))
        == "Cz"
    )
