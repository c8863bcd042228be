"""The cleaning steps, on faults that are planted in a known signal."""

from dataclasses import replace

import numpy as np
import pytest

from szdl.data.preprocessing import Preprocessing, cleaning
from szdl.data.readers.channels import load_electrode_positions
from szdl.data.recording import Channel
from szdl.errors import SzdlError
from tests.writers import simulated

CAP = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905


@pytest.fixture(scope="module")
def clean():
    return simulated(0, montage=CAP, seconds=40, common_noise=1)


def with_added(recording, signal):
    return replace(recording, signal=(recording.signal + signal).astype(np.float32))


def error(segments, recording):
    return (segments.signals - Preprocessing()(recording).signals).std()


@pytest.mark.parametrize("mains", [50, 50.04])
def test_line_noise_and_its_harmonics_are_subtracted(mains):
    clean = simulated(0, rate=256, seconds=10)
    phase = 2 * np.pi * mains * np.arange(2560) / 256
    noise = 30 * np.sin(phase + 1) + 10 * np.sin(2 * phase)
    segments = Preprocessing(line_noise=50)(with_added(clean, noise))
    assert error(segments, clean) < 0.1 * noise.std()
    assert segments.account.line_noise_db > 20


def test_bad_channels_are_found_and_interpolated(clean):
    signal = clean.signal.copy()
    signal[CAP.index("C3")] = 20 * np.random.default_rng(0).standard_normal(signal.shape[1])
    signal[CAP.index("P4")], signal[CAP.index("Fz"), 99] = 0, np.nan
    segments = Preprocessing(find_bad_channels=True)(replace(clean, signal=signal))
    assert segments.account.channels_rebuilt == {"Fz": "not a number", "C3": "noisy", "P4": "flat"}
    details = [Channel(name, bad="hand" if name in ("Fz", "C3", "P4") else None) for name in CAP]
    np.testing.assert_array_equal(segments.signals, Preprocessing()(replace(clean, details=details)).signals)
    assert not Preprocessing(find_bad_channels=True)(clean).account.channels_rebuilt


def test_autoreject_drops_the_segments_with_artefacts(clean):
    signal = clean.signal.copy()
    signal[:, 300:400] += 900
    signal[:, 2600:2700] -= 700
    segments = Preprocessing(autoreject=True, segment_seconds=2)(replace(clean, signal=signal))
    assert not {2, 20} & set(segments.onsets.tolist())
    assert 2 <= segments.account.segments_rejected <= 5
    assert segments.account.seconds_left_out == {"rejected": 2 * segments.account.segments_rejected}


@pytest.mark.slow
def test_ica_removes_blinks_the_same_way_each_time(clean):
    time = np.arange(clean.signal.shape[1]) / 128
    course = sum(np.exp(-(((time - at) / 0.1) ** 2)) for at in np.random.default_rng(0).uniform(1, 39, 14))
    distances = np.linalg.norm(
        np.array([load_electrode_positions()[name] for name in CAP]) - [0, 0.09, -0.02], axis=1
    )
    blinks = 250 * (distances.min() / distances[:, None]) ** 2 * (course - course.mean())
    segments = Preprocessing(ica=True)(with_added(clean, blinks))
    assert "eye" in segments.account.components_removed
    assert error(segments, clean) < 0.4 * blinks.std()
    np.testing.assert_array_equal(
        Preprocessing(ica=True)(with_added(clean, blinks)).signals, segments.signals
    )


def test_a_step_that_cannot_run_says_so():
    small = simulated(0, montage=["Fz", "Cz", "Pz"])
    segments = Preprocessing(ica=True, find_bad_channels=True, autoreject=True)(small)
    np.testing.assert_array_equal(segments.signals, Preprocessing()(small).signals)
    codes = [note.code for note in segments.notes]
    assert codes == ["bad_channel_detection_skipped", "ica_skipped", "autoreject_skipped"]


@pytest.mark.parametrize("setting", ["find_bad_channels", "ica", "autoreject"])
def test_a_missing_library_gives_the_install_command(clean, monkeypatch, setting):
    monkeypatch.setattr(cleaning, "find_spec", lambda module: None)
    with pytest.raises(SzdlError, match=rf"data\.{setting} needs .*pip install '\.\[cleaning\]'"):
        Preprocessing(**{setting: True})(clean)
