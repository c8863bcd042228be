"""Caches the figures that describe a cohort, so that all runs on the same data and features share them.

These figures do not depend on the classifier, the seed or the folds, and take two thirds of a report's time.
"""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np

from szdl.about import __version__
from szdl.data.store.cache import digest, file_digest, get_cache_folder, load_or_compute_arrays
from szdl.errors import SzdlError
from szdl.reporting import figures, scalp


def draw_cached(draw: Callable[..., str], overview: dict[str, np.ndarray], *arguments: Any) -> str:
    """Draw a figure, or take it from the cache if the same code has drawn the same values before.

    Args:
        draw: A plotting function decorated with ``as_data_url``.
        overview: The arrays of ``Run.overview``, which are the first argument of ``draw``.
        arguments: The other arguments of ``draw``. They are identified by their ``repr``.

    Returns:
        The figure as a ``data:`` URL.
    """
    array_digests = {
        name: [array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest()]
        for name, array in overview.items()
    }
    key = digest(draw.__name__, array_digests, repr(arguments), _describe_appearance(draw))

    def draw_entry() -> dict[str, bytes]:
        return {"address": draw(overview, *arguments).encode()}

    try:
        entry = load_or_compute_arrays(get_cache_folder() / "figures" / f"{key}.npz", draw_entry)
    except (OSError, SzdlError):  # A report needs no cache, and the cache may be read-only.
        return draw(overview, *arguments)
    return entry["address"].item().decode()


def _describe_appearance(draw: Callable[..., str]) -> list[Any]:
    """List what affects a figure apart from its data, for the cache key: versions, code, style and fonts."""
    modules = (figures, scalp, sys.modules[draw.__module__])
    code_digests = [file_digest(Path(str(module.__file__))) for module in modules]
    # Reading the backend would select one, and import pyplot.
    style = {name: repr(matplotlib.rcParams[name]) for name in matplotlib.rcParams if name != "backend"}
    return [__version__, matplotlib.__version__, code_digests, style, figures.find_fonts()]
