"""What is kept of a recording, trains of markers, flat channels and the parts of split FIF files."""

from pathlib import Path

import mne
import numpy as np
import pytest

from szdl.data.plausibility.signals import check_recordings
from szdl.data.preprocessing import Preprocessing
from szdl.data.readers import read_recording
from szdl.data.readers.memory import convert_to_recording
from szdl.errors import SzdlError

CHANNELS = ["F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2"]


def make_raw(seconds, events=(), seed=0):
    values = np.random.default_rng(seed).normal(0, 2e-5, (len(CHANNELS), 64 * seconds))
    raw = mne.io.RawArray(values, mne.create_info(CHANNELS, 64, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(*zip(*events, strict=True))) if events else raw


def preprocess(raw, **settings):
    return Preprocessing(**settings)(convert_to_recording(raw, name="r"))


def ticks(name, start, stop, period):
    return [(onset, 0, name) for onset in np.arange(start, stop, period)]


def list_warnings(*segments):
    logs = [item.account for item in segments]
    notices = [*check_recordings(logs), *(notice for log in logs for notice in log.notices)]
    return [notice.code for notice in notices if notice.severity == "warning"]


@pytest.mark.parametrize("spans", [["fast", "slow"], ["fast"]])
def test_a_train_of_ticks_marks_one_state_until_it_stops(spans):
    events = [*ticks("fast", 2.35, 32.5, 0.5), *ticks("slow", 2, 32, 2), (13.1, 0, "key")]
    segments = preprocess(make_raw(100, events), spans=spans)
    assert len(segments.onsets) == 6 and segments.onsets[0] >= 2 and segments.onsets[-1] + 5 <= 33
    assert list_warnings(segments) == []


def test_alternating_markers_are_not_joined():
    trials = [*ticks("a", 0, 40, 2), *ticks("b", 1, 40, 2)]
    with pytest.raises(SzdlError, match="less than one segment"):
        preprocess(make_raw(40, trials), spans=["a"])
    blocks = [*ticks("a", 0, 60, 10), *ticks("b", 5, 60, 10)]
    assert preprocess(make_raw(60, blocks), spans=["a", "b"]).conditions.tolist() == ["a", "b"] * 6


def test_keeping_far_more_or_less_than_was_marked_is_reported():
    stimuli = [(onset, 0, "tone") for onset in (1, 2, 5, 6.5)]
    assert list_warnings(preprocess(make_raw(60, stimuli), spans=["tone"])) == ["marker_extended_far"]
    blinks = [(onset, 0.2, "BAD_blink") for onset in range(8, 60, 4)]
    assert list_warnings(preprocess(make_raw(60, blinks))) == ["little_signal_kept"]
    assert list_warnings(preprocess(make_raw(60, [(1, 6, "rest")]), spans=["rest"])) == []
    late = ticks("tone", 4, 10, 1)
    assert list_warnings(preprocess(make_raw(10, late), events=["tone"], event_start=1)) == ["events_skipped"]


def test_a_flat_channel_is_reported_unless_it_is_flat_in_every_recording():
    faulty = make_raw(10)
    faulty[2] = 0
    good, flat = preprocess(make_raw(10)), preprocess(faulty)
    assert list_warnings(good, flat) == ["flat_channel_used"]
    assert list_warnings(flat, flat) == list_warnings(good, good) == []
    good.account.channels_rebuilt = dict.fromkeys(CHANNELS[:3], "flat")
    assert list_warnings(good) == ["many_channels_interpolated"]


@pytest.mark.parametrize(
    ("naming", "first", "second"),
    [("neuromag", "_eeg.fif", "_eeg-1.fif"), ("bids", "_split-01_eeg.fif", "_split-02_eeg.fif")],
)
@pytest.mark.parametrize("swaps_first_parts", [True, False])
def test_renamed_parts_of_split_files_are_refused(naming, first, second, swaps_first_parts):
    for seed, name in enumerate("ab"):
        make_raw(120, seed=seed).save(f"{name}_eeg.fif", split_size=2**20 + 150_000, split_naming=naming)
    assert read_recording(Path(f"a{first}")).signal.shape == (8, 120 * 64)
    for ending in [first, second] if swaps_first_parts else [second]:
        Path(f"a{ending}").rename("spare")
        Path(f"b{ending}").rename(f"a{ending}")
        Path("spare").rename(f"b{ending}")
    with pytest.raises(SzdlError, match="renamed"):
        read_recording(Path(f"a{first}"))
