"""Reads a study file: the ``data.*`` and ``design.*`` settings of a study, stored as ``szdl.yaml``.

The file is plain data. Its values are read as text and converted by the type of their setting, so the IDs
``007`` and ``NO`` stay text, and nothing in the file can name code or an environment variable.
"""

import difflib
import re
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import Field, fields
from pathlib import Path
from typing import Any, get_args

import yaml

from szdl.data.preprocessing import Preprocessing
from szdl.design.study import Study
from szdl.errors import SzdlError
from szdl.specs import TARGET

STUDY_FILE = "szdl.yaml"
# The values of the sections "data" and "design", by key.
StudySettings = dict[str, dict[str, Any]]

# The setting data.files is a dataset's field "template", because Folder.files is a method.
_KEYS_BY_FIELD = {"template": "files"}
# A dataset gets these fields from design.groups and design.target.
_DESIGN_FIELDS = ("classes", "target")
_PATH_KEYS = ("root", "labels", "files", "exclude")
# A setting that is given elsewhere also replaces these settings of the file, which would contradict it.
_RIVAL_KEYS = {
    "design.groups": ("data.controls", "data.patients"),
    "data.controls": ("design.groups",),
    "data.patients": ("design.groups",),
    "data.files": ("data.subject_from",),
}
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NULLS = ("", "~", "null", "Null", "NULL")
# Within double quotes, YAML would read the backslashes of a Windows path as escapes, such as \n and \t.
# So every backslash is hidden from it, except in the escapes that programs write.
_BACKSLASH = re.compile(r'(\\(?:\\|u[0-9a-fA-F]{4}|x[0-9A-F]{2}|U[0-9A-F]{8}|"(?=.*")|\n))|\\')
_HIDDEN_BACKSLASH = "\uf8fe"


def find_study_file(root: str | Path | None, stated: str | Path | None = None) -> Path | None:
    """Locate the study file.

    Args:
        root: The setting ``data.root``. A ``szdl.yaml`` is looked for in that folder or zip file.
        stated: The setting ``data.study``: a file, relative to the working folder or to ``root``, or
            ``none`` to read no study file.

    Returns:
        The file, or None if there is none.

    Raises:
        SzdlError: If the stated file does not exist.
    """
    folder = None if root is None else Path(str(root)).expanduser()
    if stated is not None:
        if str(stated).casefold() in ("none", "false"):
            return None
        path = Path(str(stated)).expanduser()
        for candidate in [path, path / STUDY_FILE, *([folder / path] if folder else [])]:
            if candidate.is_file():
                return candidate
        raise SzdlError(
            f"The study file {path} does not exist. Check data.study, or draft one with "
            "szdl inspect FOLDER --write."
        )
    if folder is None:
        return None
    if folder.suffix.lower() == ".zip" and zipfile.is_zipfile(folder):
        return _find_in_archive(folder)
    return folder / STUDY_FILE if (folder / STUDY_FILE).is_file() else None


def _find_in_archive(archive: Path) -> Path | None:
    """Unpack a zip file if it has a study file at its top, or in the one folder that it holds."""
    from szdl.data.cohorts.archives import list_archive_members, unpack_archive

    members = [member.relative_to(archive) for member in list_archive_members(archive)]
    top_names = {member.parts[0] for member in members}
    expected = Path(*top_names, STUDY_FILE) if len(top_names) == 1 else Path(STUDY_FILE)
    return unpack_archive(archive) / expected if expected in members else None


def read_study_file(path: str | Path, dataset_class: type | None = None) -> StudySettings:
    """Read and check a study file.

    Args:
        path: The file, in UTF-8 or UTF-16, with any line endings.
        dataset_class: The dataset whose settings the file may hold. By default it is ``Bids``, which takes
            all settings of ``Folder`` too.

    Returns:
        The sections ``data`` and ``design``, with only the keys that the file has. Paths have forward
        slashes, and are as relative as the file gives them; see ``resolve_study_paths``.

    Raises:
        SzdlError: If the file is not valid YAML, or has an unknown key or a value of the wrong type.
    """
    if dataset_class is None:
        from szdl.data.cohorts.bids import Bids  # It loads the readers, which most commands do not need yet.

        dataset_class = Bids
    path = Path(path)
    setting_fields = list_setting_fields(dataset_class)
    settings: StudySettings = {"data": {}, "design": {}}
    for key, node in _iterate_settings(path, _parse_yaml(path)):
        where = f"{path}, line {node.start_mark.line + 1}"
        section, _, name = key.partition(".")
        if key not in setting_fields:
            raise SzdlError(f"{where}: {_describe_unknown_key(key, list(setting_fields))}")
        if name in settings[section]:
            raise SzdlError(f"{where}: {key} is set twice. Remove one of the two.")
        try:
            value = _convert_value(node, setting_fields[key])
        except SzdlError as error:
            raise SzdlError(f"{where}: {key} {error}") from error
        settings[section][name] = _use_forward_slashes(value) if name in _PATH_KEYS else value
    return settings


def list_setting_fields(dataset_class: type) -> dict[str, Field]:
    """Return the dataclass field behind each dotted key that a study file may hold for this dataset."""
    dataset_fields = [field for field in fields(dataset_class) if field.name not in _DESIGN_FIELDS]
    data_fields = [field for field in [*dataset_fields, *fields(Preprocessing)] if field.init]
    data = {f"data.{_KEYS_BY_FIELD.get(field.name, field.name)}": field for field in data_fields}
    return data | {f"design.{field.name}": field for field in fields(Study)}


def drop_overridden_settings(
    settings: StudySettings, given_keys: set[str], template: object = None
) -> StudySettings:
    """Remove from a study file's settings those that the command line replaces.

    Args:
        settings: The result of ``read_study_file``.
        given_keys: The dotted keys that the user has set elsewhere.
        template: The ``data.files`` that the user has set. If it only selects files, and has no
            ``{subject}``, the study file still says who the subjects are.

    Returns:
        A copy without those keys, and without the keys that would contradict them.
    """
    contradicting = given_keys if "{subject}" in str(template) else given_keys - {"data.files"}
    dropped = given_keys.union(*(_RIVAL_KEYS.get(key, ()) for key in contradicting))
    return {
        section: {name: value for name, value in values.items() if f"{section}.{name}" not in dropped}
        for section, values in settings.items()
    }


def resolve_study_paths(settings: StudySettings, study_file: Path, root: str | Path | None) -> StudySettings:
    """Make a study file's ``root`` and ``labels`` independent of the working folder.

    Both paths are taken relative to the study file's folder. If no table exists at that location, ``labels``
    is taken relative to ``root``.

    Args:
        settings: The result of ``read_study_file``.
        study_file: The file that was read.
        root: The study's folder, if it is given elsewhere.

    Returns:
        A copy of the settings.
    """
    data, folder = dict(settings["data"]), study_file.absolute().parent
    if data.get("root"):
        data["root"] = str(folder / Path(data["root"]).expanduser())
    if data.get("labels"):
        root_folder = Path(str(root or data.get("root") or folder)).expanduser().absolute()
        table = Path(data["labels"]).expanduser()
        path = folder / table if (folder / table).exists() else root_folder / table
        # A path within the study's folder stays relative if it can, so that the folder may move later.
        is_in_root = path.resolve() == (root_folder / table).resolve()
        if not is_in_root or table.exists():
            data["labels"] = str(path)
    return {**settings, "data": data}


def to_dataset_arguments(section: Mapping[str, Any], dataset_class: type) -> dict[str, Any]:
    """Turn the keys of a configuration's ``data`` section into the names of a dataset's fields."""
    names = {field.name for field in fields(dataset_class)}
    fields_by_key = {key: name for name, key in _KEYS_BY_FIELD.items() if name in names - {key}}
    return {
        fields_by_key.get(key, key): value for key, value in section.items() if key != "study" or key in names
    }


def select_dataset_settings(settings: StudySettings, dataset_class: type) -> dict[str, Any]:
    """Return the keyword arguments that a study file gives to a dataset.

    Args:
        settings: The result of ``read_study_file``.
        dataset_class: A dataclass such as ``Folder``.

    Returns:
        The settings that the class takes, including the design's groups and target. Null values are omitted.
    """
    design = settings["design"]
    arguments = to_dataset_arguments(settings["data"], dataset_class)
    arguments |= {"classes": design.get("groups"), "target": design.get("target")}
    names = {field.name for field in fields(dataset_class)}
    return {name: value for name, value in arguments.items() if name in names and value is not None}


def _parse_yaml(path: Path) -> yaml.Node | None:
    """Parse the file into a tree of YAML nodes. No Python objects are constructed, so no code can run."""
    from szdl.data.readers.text import read_text

    try:
        text = _BACKSLASH.sub(lambda match: match[1] or _HIDDEN_BACKSLASH, read_text(path))
        return yaml.compose(text, yaml.BaseLoader)
    except OSError as error:
        raise SzdlError(f"The study file {path} cannot be read ({error.strerror}).") from error
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or "it has a control character"
        raise SzdlError(
            f"{path}{line}: This is not valid YAML ({cause}). Indent with spaces, and put quotes around a "
            "value that starts with { or *, as in files: '{group}/{subject}.edf'."
        ) from error


def _iterate_settings(path: Path, document: yaml.Node | None) -> Iterator[tuple[str, yaml.Node]]:
    """Yield each dotted key with its value. The file may have sections, or dotted keys at its top."""
    if document is None or _is_null(document):
        return
    if not isinstance(document, yaml.MappingNode):
        raise SzdlError(
            f"{path} is not a study file. It needs the sections data: and design:, or one of them."
        )
    for key, node in document.value:
        if key.value not in ("data", "design"):
            yield str(key.value), node
        elif isinstance(node, yaml.MappingNode):
            yield from ((f"{key.value}.{name.value}", value) for name, value in node.value)
        elif not _is_null(node):
            raise SzdlError(
                f"{path}, line {key.start_mark.line + 1}: {key.value} must be followed by indented lines of "
                "the form key: value."
            )


def _describe_unknown_key(key: str, keys: list[str]) -> str:
    if key.endswith(TARGET):
        return f"{key} is not allowed, because a study file cannot name code to run. Remove it."
    name = key.rpartition(".")[2]
    names = {known_key.partition(".")[2]: known_key for known_key in keys}
    candidates = names if "." in key else names | {"data": "data", "design": "design"}
    matches = difflib.get_close_matches(name, candidates, 1)
    hint = f"Did you mean {candidates[matches[0]]}? " if matches else ""
    section = key.partition(".")[0]
    siblings = [name for name, known_key in names.items() if known_key.startswith(f"{section}.")]
    listing = (
        f"{section} has {', '.join(siblings)}." if siblings else "It holds data.* and design.* keys only."
    )
    return f"{key} is not a setting of a study file. {hint}{listing}"


def _is_null(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and not node.style and node.value in _NULLS


def _convert_value(node: yaml.Node, field: Field) -> Any:
    """Convert a YAML node to the type of the setting's dataclass field.

    An error's message lacks its subject, because the caller puts the setting's name before it.
    """
    if _is_null(node):
        return None
    alternatives = get_args(field.type) if "|" in str(field.type) else (field.type,)
    types = {getattr(alternative, "__origin__", alternative) for alternative in alternatives}
    if isinstance(node, yaml.MappingNode) and dict in types:
        mapping = {_read_text(key): _read_texts(value) for key, value in node.value}
        if TARGET in mapping:
            raise SzdlError(f"has the key {TARGET}, but a study file cannot name code to run. Remove it.")
        return mapping
    if isinstance(node, yaml.SequenceNode) and list in types:
        texts = _read_texts(node)
        return [_read_number(text, {int}) for text in texts] if list[int] in alternatives else texts
    text = _read_text(node)
    if bool in types and text.lower() in _BOOLEANS:
        return _BOOLEANS[text.lower()]
    if str in types:
        return text
    if list[int] in alternatives:
        return [_read_number(text, {int})]
    return [text] if list in types else _read_number(text, types)


def _read_number(text: str, types: set[type]) -> float:
    if re.fullmatch(r"[-+]?\d+", text) and types & {int, float}:
        return int(text)
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) and float in types:
        return float(text)
    wanted = "a number" if float in types else "a whole number" if int in types else "true or false"
    raise SzdlError(f"is {text}, but must be {wanted}.")


def _read_texts(node: yaml.Node) -> str | list[str]:
    return list(map(_read_text, node.value)) if isinstance(node, yaml.SequenceNode) else _read_text(node)


def _read_text(node: yaml.Node) -> str:
    if not isinstance(node, yaml.ScalarNode):
        raise SzdlError("needs a single value here. Put quotes around a value that has braces or brackets.")
    if node.tag != yaml.BaseLoader.DEFAULT_SCALAR_TAG:
        raise SzdlError("has a YAML tag, but a study file is plain data. Write the value itself.")
    if "${" in node.value:
        raise SzdlError(
            "has ${...}, but a study file is plain data, and cannot read environment variables or other "
            "settings. Write the value itself."
        )
    return str(node.value).replace(_HIDDEN_BACKSLASH, "\\")


def _use_forward_slashes(value: Any) -> Any:
    if isinstance(value, list):
        return [_use_forward_slashes(item) for item in value]
    return value.replace("\\", "/") if isinstance(value, str) else value
