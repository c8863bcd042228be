"""Proposes path templates for ``data.files``, and chooses between the ways in which one can match.

A *reading* is one way to match a template to a path. It gives a value to each field, such as ``{subject}``.
"""

import os
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import PurePosixPath

from szdl.data.infer.paths import strip_extension
from szdl.data.template import PathFields
from szdl.errors import format_list
from szdl.notices import Notice

_MAX_TEMPLATES = 6
_MIN_SUBJECTS = 4
_PIECE = re.compile(r"\{subject\}|\{group\}|[^\W_]+|.")


def propose_templates(subjects: Mapping[str, str], groups: Mapping[str, str] | None = None) -> list[str]:
    """Write the templates under which the paths would give these subjects and groups.

    Args:
        subjects: The subject of each recording, by its path.
        groups: The group of each recording, if a folder or a part of the name gives it.

    Returns:
        One template for each path structure (the sequence of separators and fields), starting with the most
        specific. The list is empty if a subject is not in its path, or if there are many structures. The
        caller must check that the templates reproduce the subjects.
    """
    pieces_by_shape = defaultdict(list)
    for name, subject in subjects.items():
        marked = _mark_fields(PurePosixPath(name), subject, (groups or {}).get(name, ""))
        if marked is None:
            return []
        pieces = _PIECE.findall(marked)
        pieces_by_shape[tuple("" if piece.isalnum() else piece for piece in pieces)].append(pieces)
    if len(pieces_by_shape) > _MAX_TEMPLATES:
        return []
    return [_generalize(pieces_by_shape[shape]) for shape in sorted(pieces_by_shape, key=len, reverse=True)]


def _mark_fields(path: PurePosixPath, subject: str, group: str) -> str | None:
    """Replace the group's folder in a path by ``{group}``, and the subject's ID by ``{subject}``.

    Only the first occurrence of the ID is replaced. Return None if the ID is not in the path, or if the path
    contains characters that are special in a template.
    """
    if set("{}*\\") & set(str(path)):
        return None
    stem = strip_extension(path)
    parts = ["{group}" if folder == group else folder for folder in path.parent.parts] + [stem]
    # An ID stands alone, or else at least its digits do not continue.
    for boundary in (r"[^\W_]", r"\d" if subject[-1:].isdecimal() else r"[^\W\d_]"):
        pattern = re.compile(rf"(?<!{boundary}){re.escape(subject)}(?!{boundary})")
        for index, part in enumerate(parts):
            if part != "{group}" and pattern.search(part):
                parts[index] = pattern.sub("{subject}", part, count=1)
                return "/".join(parts) + path.name.partition(stem)[2]
    return None


def _generalize(paths: list[list[str]]) -> str:
    """Combine tokenized paths of the same structure into a template, with ``*`` where they differ."""
    template = []
    shape = ["", *paths[0], ""]
    for index, variants in enumerate(map(set, zip(*paths, strict=True))):
        if len(variants) == 1:
            template.append(paths[0][index])
        elif "{subject}" not in (shape[index], shape[index + 2]):
            template.append("*")
        else:  # The word touches the subject, as R1 does in S01R1, so something must mark the boundary.
            start = os.path.commonprefix(list(variants)) if shape[index] == "{subject}" else ""  # noqa: RUF071
            template.append(f"{start}*" if start else "{run}")
    return "".join(template)


def rank_readings(readings: Mapping[str, list[PathFields]]) -> list[dict[str, PathFields]]:
    """Rank the ways to match the paths, when a template does not determine where a subject's ID ends.

    Under ``{task}_{subject}``, the subject of ``go_nogo_c01`` is ``c01`` or ``nogo_c01``. An ID is preferred
    if another path matches it unambiguously. Otherwise the short IDs rank first if they put more recordings
    under one subject.

    Args:
        readings: The result of ``match_templates``.

    Returns:
        One or two choices of a reading for each path, starting with the likelier one.
    """
    certain = {options[0].get("subject") for options in readings.values() if len(options) == 1}
    longest, shortest = {}, {}
    for name, options in readings.items():
        options = [fields for fields in options if fields.get("subject") in certain] or options
        longest[name], shortest[name] = options[0], options[-1]
    if longest == shortest:
        return [longest]
    return [shortest, longest] if divide_differently(shortest, longest) else [longest, shortest]


def divide_differently(first: Mapping[str, PathFields], second: Mapping[str, PathFields]) -> bool:
    """Check whether two ways to match the paths give different numbers of subjects, each at least four."""
    counts = {len({fields.get("subject") for fields in reading.values()}) for reading in (first, second)}
    return len(counts) > 1 and min(counts) >= _MIN_SUBJECTS


def describe_ambiguous_template(chosen: Mapping[str, PathFields], other: Mapping[str, PathFields]) -> Notice:
    """Warn that ``data.files`` can be read in two ways, which both fit the diagnoses."""
    names = [name for name in chosen if chosen[name] != other[name]]
    examples = (f"{chosen[name]['subject']} and not {other[name]['subject']} for {name}" for name in names)
    text = (
        f"data.files can be read in two ways, and the subject is taken to be {format_list(examples, 2)}. "
        "Give the template a * or a field for each part of the names, or set data.subject_from to a pattern."
    )
    return Notice("ambiguous_template", "warning", text, {chosen[name]["subject"]: 0 for name in names})
