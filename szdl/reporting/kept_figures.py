"""The figures of a cohort, drawn once for all runs on the same data and features.

They do not depend on the classifier, the seed or the folds, and are two thirds of the work of a report.
"""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np

from szdl.about import __version__
from szdl.data.store.cache import cache_folder, cached_arrays, digest, file_digest
from szdl.errors import SzdlError
from szdl.reporting import figures


def kept(draw: Callable[..., str], overview: dict[str, np.ndarray], *arguments: Any) -> str:
    """``draw(overview, *arguments)``, from the cache if the same code has drawn the same values before."""
    values = {
        name: [own.dtype.str, own.shape, hashlib.sha256(own.tobytes()).hexdigest()]
        for name, own in overview.items()
    }
    key = digest(draw.__name__, values, repr(arguments), _artist(draw))

    def drawn() -> dict[str, bytes]:
        return {"address": draw(overview, *arguments).encode()}

    try:
        return cached_arrays(cache_folder() / "figures" / f"{key}.npz", drawn)["address"].item().decode()
    except (OSError, SzdlError):  # A report needs no cache, and the cache may be read-only.
        return draw(overview, *arguments)


def _artist(draw: Callable[..., str]) -> list[Any]:
    """What decides how a figure looks, besides its values."""
    code = [file_digest(Path(str(module.__file__))) for module in (figures, sys.modules[draw.__module__])]
    # Asking for the backend would choose one, and import pyplot.
    style = {name: repr(matplotlib.rcParams[name]) for name in matplotlib.rcParams if name != "backend"}
    return [__version__, matplotlib.__version__, code, style, figures._fonts()]
