import numpy as np
import pytest

from szdl.data.readers.eea import read_eea
from tests.writers import simulated


@pytest.fixture(params=["simulated", "moscow"])
def eeg(request):
    """Four channels of 5 s at 128 Hz, in float64."""
    if request.param == "simulated":
        return simulated(1).signal[:4, :640].astype(np.float64)
    path = request.getfixturevalue("real_data") / "moscow" / "sch" / "022w1.eea"
    return read_eea(path)[:4, :640].astype(np.float64)
