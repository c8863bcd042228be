"""Readers that turn one file, in any amplifier's format, into a ``Recording``.

A file is read in two steps, both in ``reading.py``. ``open_recording`` identifies the format and returns a
``Header`` that describes the channels. ``read_recording`` loads the requested channels, converts them to
microvolts, and finds the stretches of valid signal.

To add a format, write a function that returns a ``Header``, and list it in ``formats.FILE_FORMATS``. Import
the format's libraries inside that function, so that they load only when such a file is opened.
"""

from szdl.data.readers.discovery import Discovery, discover, is_recording_folder, list_recording_files
from szdl.data.readers.formats import ARRAY_OPENERS, detect_format_suffix
from szdl.data.readers.reading import open_recording, read_recording

__all__ = [
    "ARRAY_OPENERS",
    "Discovery",
    "detect_format_suffix",
    "discover",
    "is_recording_folder",
    "list_recording_files",
    "open_recording",
    "read_recording",
]
