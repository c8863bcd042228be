"""Guesses the groups and subjects for the manifest, when the settings do not state them."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath
from typing import TYPE_CHECKING

from szdl.data.infer.classes import Classes
from szdl.data.infer.paths import count_shared_folders, find_group_folders, split_tokens
from szdl.data.infer.rows import RowIndex
from szdl.data.infer.spellings import identify_group
from szdl.data.infer.subjects import (
    check_stated_names,
    merge_files_by_path,
    merge_similar_names,
    merge_tagged_names,
    name_subjects_by_path,
)
from szdl.data.manifest_checks import check_matched_token, check_merged_subjects, check_split_entries
from szdl.errors import format_list
from szdl.notices import Notice

if TYPE_CHECKING:
    from szdl.data.manifest import Manifest, ManifestEntry

_MAX_GROUPS_IN_NAMES = 5


def guess_folder_groups(paths: list[PurePosixPath], classes: Classes) -> dict[str, str]:
    """Return the name of the folder that gives each recording's group, or an empty string if it has none."""
    folders = find_group_folders(paths, classes)
    return {str(path): folders.get_group(path) for path in paths}


def find_groups_in_names(subjects: Mapping[str, str], classes: Classes) -> dict[str, str]:
    """Find the groups in the subjects' names, as in ``sub-hc1`` and ``sub-pd2``.

    Args:
        subjects: The name of each recording's subject, or of its file.
        classes: The user's names for the groups.

    Returns:
        Each recording's group: the first word of its name that is a known group name. If it has none, the
        word at the position where most other names have theirs is used. The result is empty unless this gives
        two to five groups.
    """
    words = {
        name: [token for token in split_tokens(subject) if not token.isdecimal()]
        for name, subject in subjects.items()
    }
    labels = {word: classes.label(word) for word in set().union(*words.values())}
    group_words = {word for word, label in labels.items() if label is not None or classes.ignores(word)}
    positions = {
        name: next((index for index, word in enumerate(name_words) if word in group_words), None)
        for name, name_words in words.items()
    }
    common = Counter(position for position in positions.values() if position is not None).most_common(1)
    if not common:
        return {}
    groups = {}
    for name, position in positions.items():
        position = common[0][0] if position is None else position
        groups[name] = words[name][position] if position < len(words[name]) else ""
    return groups if 2 <= len(set(groups.values()) - {""}) <= _MAX_GROUPS_IN_NAMES else {}


def suggest_groups_in_names(subjects: Mapping[str, str]) -> str:
    """Suggest ``data.controls`` and ``data.patients`` if the subjects' names seem to contain their groups.

    The result is a sentence to add to an error message, or an empty string if there is no suggestion.
    """
    groups = find_groups_in_names(subjects, Classes())
    examples = {group: subjects[name] for name, group in reversed(groups.items()) if group}
    controls = sorted(group for group in examples if identify_group(group) == "control")
    others = sorted(examples.keys() - controls)
    if not (controls and others):
        return ""
    return (
        f"If the names give the groups, as {examples[controls[0]]} and {examples[others[0]]} suggest, set "
        f"data.controls=[{','.join(controls)}] data.patients=[{','.join(others)}]."
    )


class SubjectGuesser:
    """Guesses the subjects when ``data.subject_from`` is ``auto``, and checks the result.

    Args:
        index: The rows of the main table. There may be none.
        classes: The user's names for the groups.
    """

    def __init__(self, index: RowIndex, classes: Classes) -> None:
        self.index = index
        self.classes = classes
        # The entries whose subjects come from their paths alone, and those that a table confirms.
        self._unlisted: list[ManifestEntry] = []
        self._listed: list[ManifestEntry] = []

    def name_unlisted(
        self, entries: list[ManifestEntry], outsiders: list[ManifestEntry], paths: list[PurePosixPath]
    ) -> list[Notice]:
        """Give a subject to each recording that no table lists.

        Args:
            entries: The unlisted recordings, with their labels. Their ``subject`` is set in place.
            outsiders: The unlisted recordings of excluded groups. They get subjects too, but only so that the
                excluded subjects can be counted.
            paths: The paths of all recordings.

        Returns:
            The assumptions and warnings about ``entries``.
        """
        folders = find_group_folders(paths, self.classes)
        # In a regression without recognized groups, the outermost folders may be the subjects.
        has_group_folders = folders.are_recognized or not self.classes.pooled
        study_depth = count_shared_folders(paths) - 1

        def find_group_depth(entry: ManifestEntry) -> int:
            path = PurePosixPath(entry.name)
            is_in_group_folder = has_group_folders and folders.get_group(path) == entry.group
            return folders.depths.get(path, study_depth) if is_in_group_folder else study_depth

        def guess(unnamed: list[ManifestEntry]) -> list[Notice]:
            depths = list(map(find_group_depth, unnamed))
            return name_subjects_by_path(unnamed, depths) + merge_similar_names(unnamed)

        guess(outsiders)
        self._unlisted += entries
        return guess(entries)

    def merge_listed(self, entries: Sequence[ManifestEntry]) -> list[Notice]:
        """Merge a table's IDs into one subject where they name recordings, as ``S01R1`` and ``S01R2`` do.

        Args:
            entries: All recordings.

        Returns:
            The assumptions and warnings.
        """
        listed_by_file: list[ManifestEntry] = []
        for entry in entries:
            matches = self.index.match_subjects(PurePosixPath(entry.name))
            if len(matches) == 1:
                [rows] = matches.values()
                (self._listed if rows[0].subject else listed_by_file).append(entry)
        self._unlisted += listed_by_file
        notices = merge_files_by_path(listed_by_file)
        notices += merge_tagged_names(self._listed)
        notices += check_stated_names(self._listed)
        uncertain = [
            entry for entry in self._listed if self.index.needs_ambiguous_tag(PurePosixPath(entry.name))
        ]
        if uncertain:
            pairs = format_list(f"{entry.name} to {entry.subject}" for entry in uncertain)
            text = (
                f"A part of some file names is read as a run or a session, which assigns {pairs}. "
                "To match complete file names only, set data.subject_from=stem."
            )
            subjects = dict.fromkeys(entry.subject for entry in uncertain)
            notices.append(Notice("affix_read_as_session", "assumption", text, subjects))
        return notices

    def review(self, manifest: Manifest) -> list[Notice]:
        """Check the guessed subjects of a finished manifest, and report any guess that has no notice yet."""
        codes = {notice.code for notice in [*manifest.notes, *manifest.warnings]}
        notices = check_matched_token(self._listed, set(self.index.by_subject))
        if "similar_subject_ids" not in codes:
            notices += check_split_entries(manifest.entries, self._unlisted)
        if "folder_may_hold_several_subjects" not in codes:
            notices += check_merged_subjects(self._unlisted)
        is_reported = codes & {"subjects_merged", "subjects_from_paths", "category_folders_skipped"}
        if not (is_reported or _have_plain_names(self._unlisted)):
            examples = format_list((f"{entry.subject} for {entry.name}" for entry in self._unlisted), 2)
            text = (
                f"The subjects are taken from the paths ({examples}). To state where they are, set "
                "data.files to a template such as '{group}/{subject}_{task}.edf', or set data.subject_from."
            )
            subjects = dict.fromkeys(entry.subject for entry in self._unlisted)
            notices.append(Notice("subjects_from_paths", "assumption", text, subjects))
        return notices


def _have_plain_names(entries: Sequence[ManifestEntry]) -> bool:
    """Check whether the subject IDs are so simple that guessing them needs no notice.

    That is so if each subject has one recording, and the IDs within a class differ in only one part, as
    ``hc_01`` and ``hc_02`` do.
    """
    if len({entry.subject for entry in entries}) < len(entries):
        return False
    parts_by_label = defaultdict(list)
    for entry in entries:
        parts_by_label[entry.label].append(set(re.split(r"[-_ .]+", entry.subject)))
    for all_parts in parts_by_label.values():
        shared = set.intersection(*all_parts)
        if any(len(parts - shared) > 1 for parts in all_parts):
            return False
    return True
