"""A new recording takes the path that the run's own took."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import edfio
import mne
import numpy as np
import pytest

from szdl.data.cohorts.demo import Demo
from szdl.data.cohorts.folder import Folder
from szdl.data.preprocessing import Preprocessing
from szdl.data.readers.base import ReadOptions
from szdl.data.store import prepare
from szdl.errors import SzdlError
from szdl.evaluation.inference.new_recording import prepare_new_recording
from szdl.models.base import Requirements
from szdl.specs import to_spec
from tests.writers import simulated, write_any, write_edf

NEW = simulated(7, seconds=20)


def prepare_file(path, dataset=None, settings=None, **needs):
    """Prepare a file as a run on that dataset would, without fitting a model."""
    settings = settings or Preprocessing()
    cohort = prepare(dataset or Demo(subjects=2, seconds=5), settings)
    run = SimpleNamespace(
        record={
            "cohort": cohort.to_dict(),
            **to_spec({"dataset": cohort.dataset, "preprocessing": settings}),
        },
        preprocessing=replace(settings, channels=cohort.channels, sfreq=cohort.sfreq),
        model=SimpleNamespace(get_requirements=lambda sfreq: Requirements(**needs)),
        groups=cohort.groups,
    )
    return prepare_new_recording(run, Path(path), ReadOptions())


def list_codes(cohort):
    return {notice.code for notice in cohort.notes}


def raw_of(recording):
    info = mne.create_info(recording.channels, 128, "eeg")
    return mne.io.RawArray(recording.signal.astype(float) * 1e-6, info, verbose="error")


def write_trials(path, recording, tmin, seconds):
    """Trials around the times 2, 4 and 6 s."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    events = np.array([[256, 0, 1], [512, 0, 1], [768, 0, 1]])
    tmax = tmin + seconds - 1 / 128
    epochs = mne.Epochs(raw_of(recording), events, {"tone": 1}, tmin, tmax, baseline=None, verbose="error")
    epochs.save(path, verbose="error")
    return path


def test_the_offsets_of_a_dc_amplifier_do_not_reach_the_model():
    offsets = np.linspace(-40_000, 30_000, 8)[:, None]
    signals = [
        edfio.BdfSignal(series, 128, label=name, physical_dimension="uV")
        for series, name in zip(NEW.signal + offsets, NEW.channels, strict=True)
    ]
    edfio.Bdf(signals).write("dc.bdf")
    centred = NEW.signal - NEW.signal.mean(1, keepdims=True)
    np.testing.assert_allclose(prepare_file("dc.bdf").signals[1], centred[:, 640:1280], atol=0.01)


def test_marked_channels_and_spans_are_honoured():
    raw = raw_of(NEW)
    raw.info["bads"] = ["C3"]
    raw.apply_function(lambda series: series + 1e-3 * np.sin(np.arange(len(series))), "C3")
    raw.set_annotations(mne.Annotations([6], [3], ["BAD_movement"])).save("a_raw.fif", verbose="error")
    cohort = prepare_file("a_raw.fif")
    assert cohort.table["onset"].to_list() == [0, 9, 14]
    assert cohort.signals[:, cohort.channels.index("C3")].std() < 30
    assert all(words in " ".join(cohort.notes) for words in ["C3", "BAD_movement"])
    assert {"channels_interpolated", "signal_excluded"} <= list_codes(cohort)


def test_trials_are_aligned_with_the_runs():
    for index, name in enumerate(["hc/a-epo.fif", "sz/b-epo.fif"]):
        write_trials(f"lab/{name}", simulated(index), -0.25, 1)
    cohort = prepare_file(write_trials("wide-epo.fif", NEW, -0.5, 2), Folder("lab"))
    assert (cohort.event_start, cohort.notes) == (-0.25, [])
    np.testing.assert_allclose(cohort.signals[0], NEW.signal[:, 224:352], atol=1e-3)
    continuous = prepare_file(write_edf(Path("a.edf"), NEW.signal, NEW.channels), Folder("lab"))
    assert continuous.notes[0].code == "not_event_locked"
    with pytest.raises(
        SzdlError, match=r"wide-epo\.fif has trials of 2 s, which is less than one segment of 5 s"
    ):
        prepare_file("wide-epo.fif")


def test_the_training_files_settings_apply_only_where_a_file_states_none():
    for index, name in enumerate(["hc/a.npy", "sz/b.npy"]):
        write_any(Path("lab", name), simulated(index).signal * 1e-3, [])
    dataset = Folder("lab", rate=128, unit="mV", columns=NEW.channels)
    files = [
        write_any(Path("a.npy"), NEW.signal * 1e-3, []),
        write_edf(Path("right.edf"), NEW.signal, NEW.channels),
        write_edf(Path("blank.edf"), NEW.signal * 1e-3, NEW.channels, unit=""),
    ]
    for path in files:
        cohort = prepare_file(path, dataset)
        np.testing.assert_allclose(cohort.signals[0], NEW.signal[:, :640], atol=0.05)
        assert bool({"assumed_read_options", "assumed_unit"} & list_codes(cohort)) == (path.stem != "right")


def test_a_model_may_need_no_montage_and_no_unit():
    other = simulated(7, montage=["Fp1", "Fp2", "Pz"], effect_channels=[], gain=1e-3)
    path = write_edf(Path("other.edf"), other.signal, other.channels)
    cohort = prepare_file(path, montage=False, unit=False)
    assert cohort.channels == ["Fp1", "Fp2", "Pz"]
    assert "implausible_amplitude" not in list_codes(cohort)
    assert "--unit mV" in " ".join(prepare_file(path, montage=False).notes)
    with pytest.raises(SzdlError, match="need 200 Hz"):
        prepare_file(path, montage=False, sfreq=200)
