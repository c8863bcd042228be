from types import SimpleNamespace

import mne
import numpy as np
import pytest

import szdl
from szdl.data.cohorts.demo import Demo


@pytest.fixture(scope="session")
def lab():
    """Twelve simulated people: their arrays in microvolts, and what is known of them."""
    demo = Demo(subjects=12, seconds=8, effect=2, montage=("O1", "C3", "Fz", "F3", "Cz"))
    sources = demo.sources()
    arrays = [demo.read(source, None).signal for source in sources]
    info = mne.create_info(list(demo.montage), 128, "eeg")
    return SimpleNamespace(
        arrays=arrays,
        raws=lambda: [
            mne.io.RawArray(own.astype(float) * 1e-6, info.copy(), verbose="error") for own in arrays
        ],
        layout={"sfreq": 128, "channels": list(demo.montage)},
        names=[source.subject for source in sources],
        labels=[["control", "schizophrenia"][source.label] for source in sources],
        X=np.concatenate([own.reshape(5, 4, 256).swapaxes(0, 1) for own in arrays]),
        y=np.repeat([["control", "schizophrenia"][source.label] for source in sources], 4),
        groups=np.repeat([source.subject for source in sources], 4),
    )


@pytest.fixture(scope="session")
def loaded(lab):
    return szdl.load(lab.raws(), labels=lab.labels, subjects=lab.names, segment_seconds=2)


@pytest.fixture(scope="session")
def finished(loaded, tmp_path_factory):
    return szdl.train(
        "invariant", loaded, "cv.folds=2 logger=none", output_dir=tmp_path_factory.mktemp("api")
    )


@pytest.fixture(autouse=True)
def without_reports(monkeypatch):
    """A report takes longer than these runs. ``finished`` has one."""
    monkeypatch.setattr("szdl.reporting.report.write_report", lambda run: None)
