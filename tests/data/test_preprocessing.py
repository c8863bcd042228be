import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from szdl.data.preprocessing import Preprocessing
from szdl.data.recording import Recording
from szdl.errors import SzdlError


def recording(signal, sfreq=250, **more):
    signal = np.atleast_2d(signal).astype(np.float32)
    return Recording("r.edf", signal, sfreq, ["Cz", "Pz", "Fz"][: len(signal)], **more)


def sine(freq, sfreq=250, seconds=20):
    return np.sin(2 * np.pi * freq * np.arange(round(seconds * sfreq)) / sfreq)


def test_band_pass_is_a_zero_phase_butterworth_that_keeps_its_precision():
    signal = recording(5000 + 100 * np.random.default_rng(0).standard_normal(250 * 60))
    sections = scipy.signal.butter(6, [0.5, 45], "bandpass", fs=250, output="sos")
    output = Preprocessing(highpass=0.5, lowpass=45, filter_order=6, segment_seconds=60)(signal).signals[0, 0]
    np.testing.assert_allclose(
        output[6000:9000], scipy.signal.sosfiltfilt(sections, signal.signal[0])[6000:9000], atol=0.01
    )


def test_notch_removes_the_mains_alone():
    output = Preprocessing(notch=50)(recording(sine(10) + sine(50))).signals
    np.testing.assert_allclose(output[1, 0], sine(10)[1250:2500], atol=1e-3)


@pytest.mark.parametrize("native", [100, 200, 250, 256, 1000])
def test_resampling_keeps_time_and_does_not_alias(native):
    signal = sine(10, native, 20.01) + sine(90, native, 20.01) * (native > 180)
    np.testing.assert_allclose(
        Preprocessing(sfreq=128)(recording(signal, native)).signals[2, 0], sine(10, 128)[1280:1920], atol=5e-3
    )


def test_references():
    signal = np.random.default_rng(0).standard_normal((3, 1250))
    np.testing.assert_allclose(
        Preprocessing(reference="average")(recording(signal)).signals[0], signal - signal.mean(0), atol=1e-6
    )
    against_fz = Preprocessing(channels=["Cz", "Pz"], reference=["Fz"])
    assert against_fz.channels_to_read == ["Cz", "Pz", "Fz"]
    np.testing.assert_allclose(against_fz(recording(signal)).signals[0], signal[:2] - signal[2], atol=1e-6)


@given(st.integers(500, 3000), st.sampled_from([0, 0.5, 0.75]))
def test_segments_start_where_their_onsets_say(length, overlap):
    segments = Preprocessing(segment_seconds=2, overlap=overlap)(recording(np.arange(length)))
    assert segments.signals[:, 0, 0].tolist() == list(range(0, length - 499, int(500 * (1 - overlap))))
    np.testing.assert_allclose(segments.onsets * 250, segments.signals[:, 0, 0])


def test_segments_around_events():
    events = [(0.1, "tone"), (2, "Stimulus/S  1"), (3, "other"), (4, "Tone")]
    segments = Preprocessing(events=["tone", "S1"], event_start=-0.2, segment_seconds=1)(
        recording(np.arange(2000), events=events)
    )
    assert segments.signals[:, 0, 0].tolist() == [450, 950]
    assert segments.notes[0].code == "events_skipped"
    assert "1 of 3 events" in segments.notes[0]


def test_rejection_reports_what_it_dropped():
    signal = sine(10)
    signal[100], signal[1250:2500] = 500, 0
    segments = Preprocessing(reject=100, reject_flat=0.1)(recording(signal))
    assert segments.onsets.tolist() == [10, 15]
    assert [note.code for note in segments.notes] == ["segments_rejected"]
    assert "2 of 4 segments (1 too large, 1 flat)" in segments.notes[0]


@pytest.mark.parametrize(
    ("settings", "signal", "words"),
    [
        ({"lowpass": 125}, sine(10), "Nyquist"),
        ({"reject": 1}, sine(10), "every segment of r.edf.*data.reject"),
        ({"segment_seconds": 30}, sine(10), "lasts 20 s"),
        ({"events": ["x"]}, sine(10), "data.events"),
        ({"overlap": 1}, sine(10), "data.overlap"),
        ({"channels": ["T3", "T7"]}, sine(10), "each once"),
        ({}, sine(10) * np.nan, "NaN.*Cz"),
    ],
)
def test_errors_name_the_setting(settings, signal, words):
    with pytest.raises(SzdlError, match=words):
        Preprocessing(**settings)(recording(signal))
