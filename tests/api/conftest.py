from types import SimpleNamespace

import mne
import numpy as np
import pytest

import szdl
from szdl.data.cohorts.demo import Demo


@pytest.fixture(scope="session")
def lab():
    """Twelve simulated subjects: their arrays in microvolts, and their IDs and labels."""
    demo = Demo(subjects=12, seconds=8, effect=2, montage=("O1", "C3", "Fz", "F3", "Cz"))
    sources = demo.sources()
    arrays = [demo.read(source, None).signal for source in sources]
    info = mne.create_info(list(demo.montage), 128, "eeg")
    return SimpleNamespace(
        arrays=arrays,
        raws=lambda: [
            mne.io.RawArray(array.astype(float) * 1e-6, info.copy(), verbose="error") for array in arrays
        ],
        layout={"sfreq": 128, "channels": list(demo.montage)},
        names=[source.subject for source in sources],
        labels=[["control", "schizophrenia"][source.label] for source in sources],
        X=np.concatenate([array.reshape(5, 4, 256).swapaxes(0, 1) for array in arrays]),
        y=np.repeat([["control", "schizophrenia"][source.label] for source in sources], 4),
        groups=np.repeat([source.subject for source in sources], 4),
    )


@pytest.fixture(scope="session")
def loaded(lab):
    return szdl.load(lab.raws(), labels=lab.labels, subjects=lab.names, segment_seconds=2)


@pytest.fixture(scope="session")
def finished(loaded, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("szdl.reporting.report.write_report", lambda run: None)
        folder = tmp_path_factory.mktemp("api")
        return szdl.train("invariant", loaded, "cv.folds=2 logger=none", output_dir=folder)


@pytest.fixture(autouse=True)
def without_reports(monkeypatch):
    """Writing a report takes longer than training these small runs."""
    monkeypatch.setattr("szdl.reporting.report.write_report", lambda run: None)
