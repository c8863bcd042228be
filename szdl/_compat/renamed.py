"""Released functions, classes, constants and methods that have been renamed or moved."""

from pathlib import Path

from szdl._compat.moved_modules import MOVED_MODULES

RENAMED: dict[str, str] = {}

for _file in sorted(Path(__file__).with_name("pending").glob("*.txt")):
    for _line in _file.read_text("utf-8").splitlines():
        if _names := _line.partition("#")[0].split():
            (RENAMED if ":" in _names[0] else MOVED_MODULES)[_names[0]] = _names[1]
