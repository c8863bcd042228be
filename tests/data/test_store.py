import json
import re
import subprocess
import sys
from dataclasses import MISSING, dataclass, fields
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import torch

from szdl.data.augmentation import Augmentation
from szdl.data.cohorts.demo import Demo
from szdl.data.cohorts.folder import Folder
from szdl.data.datamodule import SegmentDataModule
from szdl.data.preprocessing import Preprocessing
from szdl.data.readers.memory import open_memory
from szdl.data.recording import Dataset
from szdl.data.store import prepare
from szdl.data.store.identity import require_distinct_subjects
from szdl.data.store.snapshots import open_snapshot, write_snapshot
from szdl.errors import SzdlError
from szdl.frontends import STFT
from szdl.notices import Notice, notify
from tests.data.cached_cohorts import downgrade_cached_cohort
from tests.writers import simulated, write_any, write_cohort, write_edf

NAMES = ["hc/a.edf", "sz/b.edf", "hc/c.edf", "sz/d.edf"]


def test_the_digest_follows_content_and_settings_but_not_location(tmp_path):
    root = write_cohort(tmp_path / "here", NAMES)
    first = prepare(Folder(root))
    assert isinstance(first.signals, np.memmap)
    assert prepare(Folder(root), Preprocessing(lowpass=30)).digest != first.digest
    moved = root.rename(tmp_path / "there")
    assert prepare(Folder(moved)).digest == first.digest
    write_cohort(moved, NAMES[:1], seed=1)
    assert not np.array_equal(prepare(Folder(moved)).signals[0], first.signals[0])


@pytest.mark.parametrize(
    "pattern", ["signals.npy", "table.parquet", "cohort.json", "checksums", "features/*.npz"]
)
@pytest.mark.parametrize("damage", ["flip", "cut"])
def test_a_damaged_entry_is_computed_again(cold_cache, pattern, damage, caplog):
    def load():
        cohort = prepare(Demo(subjects=4, seconds=5))
        return (
            np.array(cohort.signals),
            cohort.labels,
            cohort.cached("sums", lambda: cohort.signals.cumsum(-1)),
        )

    expected = load()
    [path] = cold_cache.rglob(pattern)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content if damage == "flip" else content[: len(content) // 2])
    np.testing.assert_equal(load(), expected)
    assert "damaged" in caplog.text


@pytest.mark.slow
def test_two_processes_can_prepare_one_cohort_at_once(cold_cache):
    root = write_cohort(Path("c"), NAMES)
    code = (
        "from szdl.data.store import prepare; from szdl.data.cohorts.folder import Folder;"
        "print('imported', flush=True); print(prepare(Folder('c')).signals.sum(dtype=float))"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as job:
        job.stdout.readline()
        total = prepare(Folder(root)).signals.sum(dtype=float)
        assert float(job.stdout.read()) == total
    assert len(list(cold_cache.rglob("signals.npy"))) == 1


def test_a_copy_under_another_name_format_and_gain_is_found(tmp_path):
    write_cohort(tmp_path / "c", NAMES)
    require_distinct_subjects(prepare(Folder(tmp_path / "c")))
    original = simulated(0)
    write_any(tmp_path / "c/sz/e.vhdr", 2 * original.signal[::-1], original.channels[::-1])
    with pytest.raises(SzdlError, match=r"hc/a\.edf and sz/e\.vhdr hold the same recording"):
        require_distinct_subjects(prepare(Folder(tmp_path / "c")))


def test_rates_and_channel_orders_may_differ_within_a_cohort(tmp_path):
    write_cohort(tmp_path / "c", NAMES)
    other = simulated(5, rate=256, montage=["O2", "O1", "C4", "Cz", "C3", "F4", "Fz", "F3", "Pz"])
    write_edf(tmp_path / "c/sz/e.edf", other.signal, [f"EEG {name}-LE" for name in other.channels], 256)
    cohort = prepare(Folder(tmp_path / "c"))
    assert (cohort.sfreq, cohort.channels) == (128, ["F3", "Fz", "F4", "C3", "Cz", "C4", "O1", "O2"])
    assert np.corrcoef(cohort.signals[-1, 0], other.signal[7, :1280:2])[0, 1] > 0.95
    [unshared] = [notice for notice in cohort.notices if notice.code == "channels_not_shared"]
    assert "PZ" in unshared


def test_mixed_references_and_an_odd_amplitude_are_warnings_on_the_score(tmp_path):
    for index, name in enumerate(NAMES):
        recording = simulated(index, gain=1e-3 if index == 3 else 1)
        labels = [f"{channel}-{['LE', 'AVG'][index % 2]}" for channel in recording.channels]
        write_edf(tmp_path / "c" / name, recording.signal, labels)
    references, unit = prepare(Folder(tmp_path / "c")).caveats
    assert re.search(r"linked ears \(2 \w+\), average \(2 \w+\).*data.reference=average", references)
    assert (references.code, unit.code) == ("mixed_references", "implausible_amplitude")
    assert re.search(r"sz/d.edf: .*amplitude.*data.unit=mV", unit)
    assert prepare(Folder(tmp_path / "c"), Preprocessing(reference="average")).caveats == [unit]


def test_the_recording_logs_are_stored_and_counted_per_group(tmp_path):
    write_cohort(tmp_path / "c", NAMES[:3])
    more = simulated(3, montage=[*simulated().channels, "Pz"], seconds=11)
    write_edf(tmp_path / "c/sz/d.edf", [*more.signal, more.signal[0]], [*more.channels, "ECG"])
    cold, warm = (prepare(Folder(tmp_path / "c")) for _ in range(2))
    assert cold.accounts == warm.accounts
    assert cold.accounts[3].channels_left_out == {"Pz": "not in every recording", "ECG": "ECG"}
    totals = {what: counts for what, *counts in json.loads(json.dumps(warm.to_dict()))["tally"]}
    assert totals["Seconds recorded"] == [16, 19]
    assert totals["Seconds used"] == [10, 15]
    assert totals["Seconds left out: too short for a segment"] == [6, 4]


@pytest.mark.slow
def test_a_warm_cohort_needs_no_heavy_library(tmp_path):
    prepare(Folder(write_cohort(tmp_path / "c", NAMES)), Preprocessing(lowpass=30))
    code = (
        "import sys; from szdl.data.store import prepare; from szdl.data.cohorts.folder import Folder;"
        "from szdl.data.preprocessing import Preprocessing; prepare(Folder('c'), Preprocessing(lowpass=30));"
        "print(sorted({'torch', 'mne', 'scipy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_the_simulator_is_seeded_and_puts_its_effect_where_asked():
    np.testing.assert_array_equal(simulated(3).signal, simulated(3).signal)
    assert not np.array_equal(simulated(3).signal, simulated(3, seed=1).signal)
    added = simulated(3, effect_frequency=20, effect_channels=["C4"]).signal - simulated(3, effect=0).signal
    freqs, power = scipy.signal.welch(added, 128, nperseg=128)
    assert np.flatnonzero(power.sum(1) > 1e-6).tolist() == [5]
    assert freqs[power[5].argmax()] == 20
    np.testing.assert_array_equal(simulated(2).signal, simulated(2, effect=0).signal)


def test_the_datamodule_serves_each_training_row_once_and_applies_the_front_end(cohort):
    frontend, rows = STFT(sfreq=128, window=32), np.arange(5, 26)
    data = SegmentDataModule(
        cohort.signals, np.arange(len(cohort)), train=rows, frontend=frontend, batch_size=10
    )
    batches = list(data.train_dataloader())
    assert [len(served) for _, served in batches] == [10, 11]
    assert sorted(torch.cat([served for _, served in batches]).tolist()) == rows.tolist()
    images, served = data.on_after_batch_transfer(batches[0], 0)
    torch.testing.assert_close(images, frontend(torch.tensor(cohort.signals[served])))


def test_augmentations():
    torch.manual_seed(0)
    ramp = torch.arange(100.0).expand(200, 4, 100)
    shifted = Augmentation(time_shift=0.1).augment_signals(ramp)
    assert set(((shifted[:, 0, 0] + 50) % 100 - 50).tolist()) == set(range(-10, 11))
    assert ((shifted.diff() % 100) == 1).all()
    assert (
        Augmentation(channel_dropout=0.3).augment_signals(ramp).sum(-1) == 0
    ).float().mean() == pytest.approx(0.3, abs=0.05)
    for setting, axis in [("time_mask", -2), ("frequency_mask", -1)]:
        blank = (
            (Augmentation(**{setting: 0.25}).augment_inputs(torch.ones(200, 1, 40, 40)) == 0)
            .all(axis)
            .sum(-1)
        )
        assert (blank.min(), blank.max()) == (0, 10)


@pytest.mark.parametrize(("poor", "advised"), [(1, True), (2, False)])
def test_a_small_montage_is_named_unless_many_recordings_have_it(tmp_path, poor, advised):
    for index, name in enumerate(NAMES):
        recording, kept = simulated(index), slice(3 if index < poor else None)
        write_edf(tmp_path / "c" / name, recording.signal[kept], recording.channels[kept])
    [warning] = prepare(Folder(tmp_path / "c")).caveats
    assert warning.code == "few_shared_channels"
    assert re.match(r"Only 3 channels .* some have 8\.", warning)
    assert ("such as hc/a.edf" in warning) == advised


@dataclass
class Talkative(Demo):
    """A dataset that reports through every route: warnings, notices, notify and the recordings' notes."""

    caveats = ("A plain warning.",)

    def notices(self, sources):
        return [*super().notices(sources), Notice("guess", "assumption", "A guess.", columns=["group"])]

    def channels(self, sources):
        notify(Notice("while_building", "info", "Said only while the cohort is built."))
        return list(self.montage)

    def read(self, source, channels):
        recording = super().read(source, channels)
        recording.notes.append(Notice("shared", "info", "Every recording has this."))
        if source.label:
            recording.notes.append(Notice("only_calibration_signal", "warning", "It is not EEG."))
        return recording


def describe_notices(cohort):
    return [notice.to_dict() for notice in cohort.notices]


def test_every_notice_comes_once_from_a_cold_and_a_warm_cache(cold_cache):
    cold, warm = (prepare(Talkative(subjects=4, seconds=5)) for _ in range(2))
    assert describe_notices(cold) == describe_notices(warm)
    assert [(notice.code, len(notice.recordings)) for notice in warm.notices] == [
        ("cohort_caveat", 0),
        ("only_calibration_signal", 2),
        ("guess", 0),
        ("while_building", 0),
        ("shared", 4),
    ]
    stored = warm.to_dict()
    assert {type(text) for text in stored["notes"] + stored["caveats"] + stored["accounts"][0]["notes"]} == {
        str
    }


def test_a_cohort_cached_by_the_release_is_prepared_again_under_the_same_digest(cold_cache):
    first = prepare(Talkative(subjects=4, seconds=5))
    downgrade_cached_cohort(first, ["an old note"])
    again = prepare(Talkative(subjects=4, seconds=5))
    assert (again.digest, again.origin) == (first.digest, first.origin)
    assert describe_notices(again) == describe_notices(first)


def test_a_snapshot_keeps_its_released_name_and_its_notices(tmp_path):
    volts = (np.arange(512).reshape(2, 256) % 7 - 3) / 2**17
    header = open_memory(volts, name="a", sfreq=128, channels=["Cz", "Pz"], unit=None)
    name = write_snapshot(tmp_path, header, header.load([0, 1]))
    assert name == "39a7c6b30afb41fc9e592c85.npz"
    [written], [restored] = header.notes, open_snapshot(tmp_path / name).notes
    assert restored.to_dict() == written.to_dict()


def test_a_datasets_hooks_have_defaults_that_leave_the_fields_of_subclasses_alone():
    @dataclass
    class Mine(Dataset):
        classes: list[str]
        target: str
        root: str

    assert [(field.name, field.default) for field in fields(Mine)] == [
        ("classes", MISSING),
        ("target", MISSING),
        ("root", MISSING),
    ]
    demo = Demo()
    assert (demo.target, demo.classes, demo.stated, demo.get_root()) == (None, None, None, None)
    with pytest.raises(SzdlError, match="single root"):
        demo.set_root("elsewhere")
    folder = Folder("here")
    folder.set_root("there")
    assert folder.get_root() == "there"
