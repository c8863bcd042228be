"""Finds the recordings in the folders that are passed to ``predict``."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from szdl.data.readers.base import ReadOptions
from szdl.data.readers.discovery import discover, is_recording_folder
from szdl.errors import SzdlError


def expand_folders(sources: list[Any], options: ReadOptions, dataset: dict[str, Any]) -> list[Any]:
    """Replace each folder by the recordings in it and below it, in alphabetical order.

    Args:
        sources: Paths, or recordings in memory. A folder that is itself one recording is kept.
        options: What the user stated about the recordings.
        dataset: The training dataset's settings, which array files inherit.

    Returns:
        The sources without folders. Tables, sidecars and hidden files are not recordings.
    """
    inherited: dict[str, Any] = {
        name: dataset.get(name) for name, value in vars(options).items() if value is None
    }
    options = replace(options, **inherited)
    expanded = []
    for source in sources:
        if (
            isinstance(source, str | PathLike)
            and Path(source).is_dir()
            and not is_recording_folder(Path(source))
        ):
            expanded += _list_recordings(Path(source), options)
        else:
            expanded.append(source)
    return expanded


def _list_recordings(folder: Path, options: ReadOptions) -> list[Path]:
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if not path.is_dir() and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    ]
    discovery = discover(files, options)
    # A file that may be a recording is passed on, so that it gets a prediction or an error of its own.
    if paths := sorted([*discovery.recordings, *discovery.unreadable]):
        return paths
    raise SzdlError(f"{folder} holds no recording that szdl can read. Name a recording, or a folder of them.")
