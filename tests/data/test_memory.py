"""MNE's objects and arrays give what the same data gives as a file, and are left as they were."""

import tracemalloc

import mne
import numpy as np
import pytest

from szdl.data.preprocessing import Preprocessing
from szdl.data.readers import read_recording
from szdl.data.readers.memory import convert_to_recording
from szdl.errors import SzdlError
from tests.writers import simulated

SIMULATED = simulated(seconds=20)
SIGNAL, NAMES = SIMULATED.signal.astype(float), SIMULATED.channels


def marked_raw():
    tones = 7.0 * (np.arange(SIGNAL.shape[1]) % 256 == 128)
    info = mne.create_info([*NAMES, "Fp1", "STI 014"], 128, ["eeg"] * len(NAMES) + ["eog", "stim"])
    raw = mne.io.RawArray(np.vstack([SIGNAL * 1e-6, SIGNAL[0], tones]), info, 500, verbose="error")
    raw.info["bads"] = ["C3"]
    return raw.set_annotations(mne.Annotations([6.3, 12], [1.1, 0], ["BAD_cough", "beep"]))


def lazy_epochs(raw):
    events = mne.find_events(raw, verbose="error")
    return mne.Epochs(raw, events, {"tone": 7}, -0.25, 0.75, baseline=None, verbose="error")


AROUND_TONES = {"events": [7], "segment_seconds": 0.5, "channels": ["C3", "Fz"]}


@pytest.mark.parametrize(
    ("made", "settings"),
    [
        (lambda raw: raw, {}),
        (lambda raw: raw, AROUND_TONES),
        (lazy_epochs, {}),
        (lambda raw: lazy_epochs(raw).load_data(), AROUND_TONES),
    ],
)
def test_an_object_gives_exactly_the_segments_of_its_fif_file(made, settings):
    data, cut = made(marked_raw()), Preprocessing(**settings)
    in_memory = cut(cut.read_needed_channels(lambda picks: convert_to_recording(data, name="r", picks=picks)))
    data.save("r.fif", verbose="error")
    stored = cut(cut.read_needed_channels(lambda picks: read_recording("r.fif", picks)))
    np.testing.assert_array_equal(in_memory.signals, stored.signals)
    np.testing.assert_array_equal(in_memory.onsets, stored.onsets)
    assert in_memory.conditions.tolist() == stored.conditions.tolist()
    assert in_memory.account.seconds_left_out == pytest.approx(stored.account.seconds_left_out)
    assert list(in_memory.account.channels_rebuilt) == ["C3"]
    assert in_memory.account.channels_left_out["Fp1"] == "EOG"


def test_the_callers_objects_are_left_as_they_were():
    raw, array = marked_raw(), SIGNAL.astype(np.float32) * np.float32(1e-6)
    epochs, before = lazy_epochs(raw), (raw.get_data(), array.copy())
    assert len(convert_to_recording(epochs, name="e").stretches) == 9
    assert (len(epochs.events), epochs.preload) == (10, False)
    convert_to_recording(raw, name="r").signal[:] = convert_to_recording(array, name="a", sfreq=128).signal[
        :
    ] = 0
    np.testing.assert_array_equal(raw.get_data(), before[0])
    np.testing.assert_array_equal(array, before[1])


@pytest.mark.parametrize(("scale", "unit"), [(1, None), (1e-6, None), (1e-3, "mV"), (1e3, "nV")])
def test_an_array_is_read_in_microvolts(scale, unit):
    trials = (SIGNAL * scale).reshape(len(NAMES), 10, 256).swapaxes(0, 1)
    for data, count in [(SIGNAL * scale, 1), (trials, 10)]:
        recording = convert_to_recording(
            data, name="a", sfreq=np.int64(128), channels=np.array(NAMES), unit=unit
        )
        np.testing.assert_allclose(recording.signal, SIGNAL, rtol=1e-6)
        assert (recording.channels, len(recording.stretches), recording.epoched) == (NAMES, count, count > 1)


@pytest.mark.parametrize(
    ("data", "changes", "words"),
    [
        (SIGNAL * 1e-3, {}, "unit="),
        (SIGNAL, {"unit": "furlong"}, "unit='furlong'"),
        (SIGNAL, {"sfreq": None}, "sfreq="),
        (SIGNAL, {"sfreq": "128"}, "positive number"),
        (SIGNAL.T, {}, "swapaxes"),
        (SIGNAL.T, {"channels": None}, "swapaxes"),
        (SIGNAL[0], {}, r"shape \(2560,\)"),
        (SIGNAL[:3], {}, "3 channels, but channels= names 8"),
        (SIGNAL[:2], {"channels": ["Cz", "Cz"]}, "Cz more than once"),
        ([SIGNAL[0], SIGNAL[1, :9]], {}, "differ in length"),
        (SIGNAL * np.nan, {}, "only NaN"),
        (SIGNAL + 0j, {}, "complex"),
        ({"Cz": 1}, {}, "is a dict"),
        (SIGNAL, {"picks": ["Oz"]}, "no channel Oz"),
        (marked_raw(), {"sfreq": 256}, "128 Hz.*sfreq=256"),
        (marked_raw(), {"channels": ["Oz"]}, "no channel Oz"),
    ],
)
def test_errors_name_python_arguments_rather_than_settings(data, changes, words):
    with pytest.raises(SzdlError, match=words) as caught:
        convert_to_recording(data, name="a", **{"sfreq": 128, "channels": NAMES, **changes})
    assert "data." not in str(caught.value)


@pytest.mark.parametrize("kind", ["array", "trials", "raw", "epochs"])
def test_reading_holds_one_copy_in_single_precision(kind):
    values = np.random.default_rng(0).normal(0, 2e-5, (32, 2**16))
    info, trials = mne.create_info(32, 256, "eeg"), values.reshape(256, 32, 256)
    data = {
        "array": values,
        "trials": trials,
        "raw": mne.io.RawArray(values, info, verbose="error"),
        "epochs": mne.EpochsArray(trials, info, verbose="error"),
    }[kind]
    convert_to_recording(data, name="a", sfreq=256)
    tracemalloc.start()
    convert_to_recording(data, name="a", sfreq=256)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.8 * values.nbytes


def test_assumptions_about_an_array_name_python_arguments():
    notes = convert_to_recording(SIGNAL * 1e-6, name="a", sfreq=128, picks=NAMES).notes
    assert [note.code for note in notes] == ["unit_assumed", "channel_names_assumed"]
    assert "unit=" in notes[0]
    assert "channels=" in notes[1]
    assert not any("data." in note for note in notes)
