"""XDF: the right stream, at its true rate, with its gaps and the markers of the other streams."""

from pathlib import Path

import numpy as np
import pytest

from szdl.data.readers import discover, read_recording
from szdl.data.readers.base import ReadOptions
from szdl.errors import SzdlError
from tests.format_writers import write_xdf, xdf_stream
from tests.writers import simulated

pytest.importorskip("pyxdf")

SIGNAL = simulated(seconds=20).signal[:4]
NAMES = ["Fp1", "T3", "Cz", "O1"]
STAMPS = 5000 + np.arange(2560) / 128
TONES = xdf_stream("Stimuli", "Markers", 0, [["tone"], ["tone"]], [5002, 5015], offset=70)


def eeg(rows=slice(None), stamps=STAMPS, name="Amp", kind="EEG", rate=128, **more):
    return xdf_stream(name, kind, rate, SIGNAL.T[rows], stamps[rows], **{"labels": NAMES, **more})


def read(*streams, name="r.xdf", **options):
    return read_recording(write_xdf(Path(name), *streams), options=ReadOptions(**options))


def places(recording):
    return [(part.start, part.stop) for part in recording.stretches]


@pytest.mark.parametrize("name", ["r.xdf", "r.xdfz", "r.xdf.gz"])
def test_the_eeg_is_found_among_other_streams_each_on_its_own_clock(name):
    others = [
        xdf_stream("Amp", "Impedance", 1, np.ones((20, 4)), STAMPS[::128], NAMES),
        xdf_stream("Eyes", "Gaze", 0, np.ones((20, 1)), STAMPS[::128]),
        xdf_stream("Idle", "EEG", 128, np.ones((0, 4)), [], NAMES),
        xdf_stream("Codes", "Markers", 0, [[11]], [4999.5]),
        xdf_stream("Line", "Trigger", 128, 7 * (STAMPS == 5004)[:, None], STAMPS),
    ]
    recording = read(TONES, *others, eeg(offset=-3), name=name)
    np.testing.assert_array_equal(recording.signal, SIGNAL)
    assert (recording.sfreq, recording.channels, recording.notes) == (128, NAMES, [])
    assert recording.events == [(-0.5, "11"), (2, "tone"), (4, "7"), (15, "tone")]


def arrivals(kind, seed):
    random, ticks = np.random.default_rng(seed), np.arange(2560)
    return {
        "exact": STAMPS,
        "jitter": STAMPS + random.normal(0, 0.003, 2560),
        "packets": STAMPS[ticks // 16 * 16 + 15] - 7.5 / 128 + random.normal(0, 0.002, 160).repeat(16),
        "late": STAMPS + (random.exponential(0.002, 320) + 0.15 * (random.random(320) < 0.02)).repeat(8),
    }[kind]


@pytest.mark.parametrize(("rate", "seed"), [(128, 0), (0, 1)])
@pytest.mark.parametrize("kind", ["exact", "jitter", "packets", "late"])
def test_lost_samples_are_gaps_but_jitter_is_not(kind, rate, seed):
    stamps = arrivals(kind, seed)
    complete = read(TONES, eeg(stamps=stamps, rate=rate))
    assert (complete.sfreq, places(complete)) == (128, [(0, 2560)])
    broken = read(TONES, eeg(np.r_[:1024, 1088:2560], stamps, rate=rate))
    assert (broken.sfreq, places(broken)) == (128, [(0, 1024), (1024, 2496)])
    later = broken.stretches[1]
    assert later.clock == pytest.approx(8.5, abs=0.03)
    assert later.start + (broken.marks[1].onset - later.clock) * 128 == pytest.approx(15 * 128 - 64, abs=1.5)


@pytest.mark.parametrize("rows", [[1000, 1040], list(range(100, 2500, 100))])
def test_frequent_losses_are_gaps_rather_than_a_lower_rate(rows):
    recording = read(eeg(stamps=STAMPS + np.searchsorted(rows, np.arange(2560), "right") * 12 / 128))
    assert (recording.sfreq, [part.start for part in recording.stretches]) == (128, [0, *rows])


def test_markers_follow_an_amplifier_whose_clock_drifts_and_a_wrong_rate_is_named():
    slow = read(TONES, eeg(stamps=5000 + np.arange(2560) / 127))
    assert (slow.sfreq, slow.marks[1].onset * 128) == (128, pytest.approx(15 * 127))
    wrong = read(eeg(rate=256))
    assert wrong.sfreq == 128
    assert wrong.notes[0].code == "rate_from_time_stamps"
    assert "declares 256 Hz" in wrong.notes[0]
    assert read(eeg(rate=256), time_column="none").sfreq == 256


def test_a_stream_that_starts_again_goes_on_after_a_pause():
    recording = read(eeg(slice(1280, None)), eeg(slice(1024)))
    assert [(part.start, part.clock) for part in recording.stretches] == [(0, 0), (1024, pytest.approx(10))]


def test_two_amplifiers_need_a_choice():
    streams = eeg(), eeg(name="Other", unit="millivolts")
    with pytest.raises(SzdlError, match=r"Amp, Other.*data\.variable"):
        read(*streams)
    np.testing.assert_allclose(read(*streams, variable="other").signal, 1000 * SIGNAL, rtol=1e-6)


def test_a_stream_without_a_type_or_without_labels():
    assert read(eeg(kind="signal")).channels == read(eeg(labels=()), columns=NAMES).channels == NAMES


def test_a_truncated_file_gives_its_intact_samples():
    path = write_xdf(Path("r.xdf"), TONES, eeg())
    path.write_bytes(path.read_bytes()[:-2000])
    assert discover([path]).recordings == [path]
    recording = read_recording(path)
    np.testing.assert_array_equal(recording.signal, SIGNAL[:, :2432])
    assert recording.notes[0].code == "file_truncated"


def test_a_file_of_markers_alone_is_left_out_and_named():
    path = write_xdf(Path("r.xdf"), TONES)
    assert "no stream of EEG" in discover([path]).unreadable[path]
    with pytest.raises(SzdlError, match=r"no stream of EEG.*Stimuli"):
        read_recording(path)


def test_without_pyxdf_the_error_gives_the_command(monkeypatch):
    monkeypatch.setattr("szdl.data.readers.base.find_spec", lambda name: None)
    with pytest.raises(SzdlError, match="pip install pyxdf"):
        read(eeg())
