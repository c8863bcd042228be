"""Guess which recordings are from the same subject, where only their paths and names can tell.

When in doubt, names are merged: treating one person as two subjects would leak between folds, whereas the
opposite mistake would not. The public functions change the ``subject`` of the manifest entries (recordings)
that they are given. See ``szdl.data.infer.paths`` for session tags.
"""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import TYPE_CHECKING

from szdl.data.infer.paths import (
    N_AMBIGUOUS_TAG_KINDS,
    is_date,
    list_prefixes,
    strip_ambiguous_tags,
    strip_extension,
    strip_session_tags,
)
from szdl.data.infer.spellings import (
    SUBJECT_ID_PATTERN,
    has_subject_prefix,
    normalize_subject_id,
    strip_repeat_suffix,
)
from szdl.errors import format_list
from szdl.notices import Notice

if TYPE_CHECKING:
    from szdl.data.manifest import ManifestEntry

    # Entries that seem to be from one subject, by the ID that this subject would have.
    Clusters = dict[str, list[ManifestEntry]]

_NUMBERED_NAME = re.compile(r"[^\W\d_]{0,12}[-_ ]?\d+[a-z]?", re.IGNORECASE)
_GENERIC_FOLDERS = ("eeg", "raw", "data")
# The wording of a category folder: one that sorts subjects by montage, site, session, year or the like.
_CATEGORY_NAME = re.compile(
    r"(?<![a-z])(tcp|montage|site|cent(re|er)|hospital|clinic|lab|batch|cohort|group|study|set|subset|node|"
    r"train(ing)?|test(ing)?|eval|dev|(fe)?males?|(wo)?men|adults?|children|edf|bdf|csv|files|recordings|"
    r"(pre)?processed|clean(ed)?|filtered)(?![a-z])|\d ?(hz|ch)(?![a-z])|^(19[89]|20[0-3])\d$|^[rvt]\d$",
    re.IGNORECASE,
)
_HOW_TO_SEPARATE = "To make each file a subject of its own, set data.subject_from=stem."


def name_subjects_by_path(entries: Sequence[ManifestEntry], group_depths: Sequence[int]) -> list[Notice]:
    """Set each recording's subject from its path.

    The subject is the first folder below the group's folder, or the file's name if there is no such folder.
    *Category folders*, which sort subjects by site, session or the like, are skipped.

    Args:
        entries: The recordings, with their labels.
        group_depths: For each entry, the index of its group's folder among the parts of its path.

    Returns:
        Notices about the folders that were skipped as categories, and those that may be categories.
    """
    locations = []
    for entry, depth in zip(entries, group_depths, strict=True):
        path = PurePosixPath(entry.name)
        folders = [name for name in path.parent.parts[depth + 1 :] if name.lower() not in _GENERIC_FOLDERS]
        locations.append(_Location([*folders, strip_repeat_suffix(strip_extension(path))], entry.label))
    skipped = _skip_category_folders(locations)
    for entry, location in zip(entries, locations, strict=True):
        entry.subject = _strip_tags_unless_empty(location.outer_name) if skipped else location.outer_name
    notices = []
    if skipped:
        subjects = _list_subjects(entries)
        text = (
            f"The folders {format_list(skipped)} seem to hold several subjects each, so the subjects are "
            f"named after what is inside them ({format_list(subjects)}). To make each recording's folder its "
            "subject, set data.subject_from=folder."
        )
        notices.append(Notice("category_folders_skipped", "assumption", text, subjects))
    if crowded := _find_crowded_folders([location for location in locations if location.is_in_folder]):
        text = (
            f"Each of the folders {format_list(crowded)} is treated as one subject, although it holds many "
            "different names. If those names are subjects, set data.subject_from=stem. If the folders are, "
            "confirm it with data.subject_from=folder."
        )
        notices.append(Notice("folder_may_hold_several_subjects", "warning", text, crowded))
    return notices


@dataclass
class _Location:
    """A recording's label and path. ``names`` has the folders below the group's, then the file's name."""

    names: list[str]
    label: int

    @property
    def is_in_folder(self) -> bool:
        return len(self.names) > 1

    @property
    def outer_name(self) -> str:
        return self.names[0]

    @property
    def file_name(self) -> str:
        return self.names[-1]

    @property
    def inner_name(self) -> str:
        """The first name below the outermost folder that could be a subject's ID.

        It is empty if all those names are category folders, session tags or dates.
        """
        folders = [name for name in self.names[1:-1] if not _is_category_name(name)]
        candidates = [strip_session_tags(name) for name in [*folders, self.file_name]]
        return next((name for name in candidates if name and not is_date(name)), "")

    def file_starts_with(self, name: str) -> bool:
        return name.casefold() in list_prefixes(self.file_name.casefold())


def _skip_category_folders(locations: list[_Location]) -> list[str]:
    """Remove leading category folders, such as ``site2``, from the locations in place.

    Return the names of the removed folders.
    """
    skipped: list[str] = []
    while True:
        nested = [location for location in locations if location.is_in_folder]
        worded_as_category = [location for location in nested if _is_category_name(location.outer_name)]
        if worded_as_category and _are_category_folders(worded_as_category):
            in_categories = worded_as_category
        elif nested and _are_category_folders(nested):
            in_categories = nested
        else:
            return skipped
        skipped += sorted({location.outer_name for location in in_categories})
        for location in in_categories:
            del location.names[0]


def _is_category_name(folder: str) -> bool:
    """Check whether a folder's name suggests a category, such as a site or session, and not a subject.

    ``ses-1``, ``eyes_closed``, ``01_tcp_ar`` and ``site2`` do, but ``site2_s01`` does not.
    """
    has_subject_id = any(SUBJECT_ID_PATTERN.fullmatch(token) for token in re.split("[-_ ]", folder))
    return not strip_session_tags(folder) or (bool(_CATEGORY_NAME.search(folder)) and not has_subject_id)


def _could_be_subjects(names: list[str], locations: list[_Location]) -> bool:
    """Check whether the names could be subject IDs, which requires each to occur with only one label.

    A name such as ``rest`` fails this test, because it occurs in every group.
    """
    labelled = {(name, location.label) for name, location in zip(names, locations, strict=True)}
    return all(names) and len(labelled) == len(set(names))


def _are_category_folders(locations: list[_Location]) -> bool:
    """Check whether the outermost folders are categories, such as sites, that each hold several subjects."""
    folders = [location.outer_name for location in locations]
    inner_names = [location.inner_name for location in locations]
    inner_keys = [normalize_subject_id(name) for name in inner_names]
    n_folders = len(set(folders))
    n_inner = len(set(inner_keys))
    n_pairs = len(set(zip(folders, inner_keys, strict=True)))
    if any(map(has_subject_prefix, folders)) or not all(inner_keys):
        return False
    if n_inner < max(2, n_folders) or n_pairs == n_folders:
        return False
    worded_as_categories = all(map(_is_category_name, folders))
    folder_spans_groups = not _could_be_subjects(folders, locations)
    if not _could_be_subjects(inner_keys, locations):
        # Either reading ends in an error about two diagnoses. This makes it name a subject, not a category.
        return worded_as_categories and folder_spans_groups
    name_spans_folders = n_pairs > n_inner
    look_like_ids = all(
        has_subject_prefix(name) or SUBJECT_ID_PATTERN.fullmatch(name) for name in inner_names
    )
    files_are_tagged = all(
        strip_session_tags(location.file_name) != location.file_name for location in locations
    )
    if worded_as_categories:
        hold_many_names = n_pairs >= n_folders**2
        are_only_tags = not any(map(strip_session_tags, folders))
        return (
            folder_spans_groups
            or name_spans_folders
            or look_like_ids
            or files_are_tagged
            or hold_many_names
            or are_only_tags
        )
    if any(location.file_starts_with(location.outer_name) for location in locations):
        return False
    if all(map(_NUMBERED_NAME.fullmatch, folders)):
        # Numbered folders are normally subjects, so stronger evidence is needed.
        files_confirm_names = all(
            len(location.names) > 2 and location.file_starts_with(location.inner_name)
            for location in locations
        )
        return (
            all(map(has_subject_prefix, inner_names))
            or (look_like_ids and name_spans_folders)
            or (files_confirm_names and folder_spans_groups)
        )
    if look_like_ids or folder_spans_groups:
        return True
    return name_spans_folders and (files_are_tagged or n_pairs >= 2 * n_folders)


def _find_crowded_folders(locations: list[_Location]) -> list[str]:
    """List the outermost folders if they may hold several subjects each, or else return an empty list.

    The sign of this is that every folder holds more distinct names than there are folders.
    """
    inner_keys = [normalize_subject_id(location.inner_name) for location in locations]
    pairs = {(location.outer_name, key) for location, key in zip(locations, inner_keys, strict=True)}
    n_names = Counter(folder for folder, _ in pairs)
    if len(n_names) < 2 or all(map(_NUMBERED_NAME.fullmatch, n_names)):
        return []
    are_crowded = min(n_names.values()) > len(n_names) and _could_be_subjects(inner_keys, locations)
    return sorted(n_names) if are_crowded else []


def merge_similar_names(entries: Sequence[ManifestEntry]) -> list[Notice]:
    """Merge guessed subjects whose names differ only by something that may be a session tag.

    Args:
        entries: The recordings, with their labels and their guessed subjects.

    Returns:
        Notices about the names that were merged, and those that were not because their labels differ.
    """
    notices = _merge(_cluster_by_numbered_prefix(entries), "Files whose names begin with the same ID")
    notices += merge_tagged_names(entries)
    clusters = _cluster_by_ambiguous_tags(entries)
    if any(map(_labels_differ, clusters.values())):
        notices.append(_warn_of_similar_names(clusters, "Give a table with a column of subjects."))
    else:
        notices += _merge(clusters, "Names that differ only in a prefix or a suffix")
    return notices


def merge_tagged_names(entries: Sequence[ManifestEntry]) -> list[Notice]:
    """Merge subjects whose names differ only by clear session tags, such as ``S01R1`` and ``S01R2``.

    If this gives a subject two diagnoses, ``build_manifest`` reports that as a problem.

    Args:
        entries: The recordings, with their labels and subjects.

    Returns:
        A notice if names were merged. A warning if similar names were kept apart because their labels differ.
    """
    if clusters := _cluster_by_session_tags(entries):
        for entry in entries:
            entry.subject = _strip_tags_unless_empty(entry.subject)
        return _merge(clusters, "Names that differ only by a run or a session")
    clusters = _keep_multiple_names(_cluster(entries, strip_session_tags))
    sizes = [len(_list_subjects(cluster)) for cluster in clusters.values()]
    if len(clusters) > 1 and max(sizes) <= len(clusters) and all(map(_labels_differ, clusters.values())):
        advice = "Their diagnoses differ. To keep one of each, exclude the others with data.exclude=[...]."
        return [_warn_of_similar_names(clusters, advice)]
    return []


def merge_files_by_path(entries: Sequence[ManifestEntry]) -> list[Notice]:
    """Find the subjects for a table that lists only files.

    Each file stays a subject of its own, unless the paths suggest that several files belong to one subject,
    and those files have the same label.

    Args:
        entries: The recordings, with their labels, each named after its file.

    Returns:
        A notice if the subjects were taken from the paths.
    """
    paths = [PurePosixPath(entry.name) for entry in entries]
    folders = {path.parent for path in paths}
    # Three folders or fewer are groups or sites, whatever their names.
    are_subject_folders = len(folders) > 3 and all(
        _NUMBERED_NAME.fullmatch(folder.name) for folder in folders
    )
    n_parts_below_group = 2 if are_subject_folders else 1
    guesses = [replace(entry) for entry in entries]
    name_subjects_by_path(guesses, [len(path.parts) - 1 - n_parts_below_group for path in paths])
    merge_similar_names(guesses)
    pairs = {(entry.subject, guess.subject) for entry, guess in zip(entries, guesses, strict=True)}
    divides_differently = len(pairs) > min(len(_list_subjects(entries)), len(_list_subjects(guesses)))
    clusters = _cluster(guesses, lambda subject: subject)
    if not divides_differently or any(map(_labels_differ, clusters.values())) or _look_like_groups(clusters):
        return []
    for entry, guess in zip(entries, guesses, strict=True):
        entry.subject = guess.subject
    subjects = _list_subjects(entries)
    text = (
        f"The table has no column of subjects, so they are taken from the paths ({format_list(subjects)}). "
        f"{_HOW_TO_SEPARATE}"
    )
    return [Notice("subjects_from_paths", "assumption", text, subjects)]


def check_stated_names(entries: Sequence[ManifestEntry]) -> list[Notice]:
    """Look for similar names among subjects that a table or a setting states, without merging them.

    Args:
        entries: The recordings, with their labels and subjects.

    Returns:
        A warning if some of the subjects may be one person.
    """
    clusters = _cluster_by_session_tags(entries) or _cluster_by_ambiguous_tags(entries)
    if not clusters:
        return []
    advice = "Give each person one name in a column of the table, and set design.together=[COLUMN]."
    return [_warn_of_similar_names(clusters, advice)]


def _list_subjects(entries: Iterable[ManifestEntry]) -> list[str]:
    return list(dict.fromkeys(entry.subject for entry in entries))


def _strip_tags_unless_empty(name: str) -> str:
    return strip_session_tags(name) or name


def _labels_differ(entries: list[ManifestEntry]) -> bool:
    return len({entry.label for entry in entries}) > 1


def _warn_of_similar_names(clusters: Clusters, advice: str) -> Notice:
    subjects = [_list_subjects(cluster) for cluster in clusters.values()]
    return Notice(
        "similar_subject_ids",
        "warning",
        f"Some subjects have similar IDs ({format_list(map(' and '.join, subjects))}). They may be runs or "
        f"visits of one person, or relatives, and they can end up in different folds. {advice}",
        [subject for cluster in subjects for subject in cluster],
    )


def _merge(clusters: Clusters, description: str) -> list[Notice]:
    """Give all recordings of each cluster the cluster's name as their subject, and return a notice."""
    if not clusters:
        return []
    for subject, cluster in clusters.items():
        for entry in cluster:
            entry.subject = subject
    text = f"{description} are treated as one subject ({format_list(clusters)}). {_HOW_TO_SEPARATE}"
    return [Notice("subjects_merged", "assumption", text, clusters)]


def _cluster(entries: Sequence[ManifestEntry], shorten: Callable[[str], str | None]) -> Clusters:
    """Group the recordings whose subject IDs are equal after ``shorten`` is applied.

    Each cluster is named by its shortened ID, in the spelling that occurs first.
    """
    spellings: dict[str, str] = {}
    clusters = defaultdict(list)
    for entry in entries:
        name = shorten(entry.subject) or entry.subject
        clusters[spellings.setdefault(normalize_subject_id(name), name)].append(entry)
    return clusters


def _keep_multiple_names(clusters: Clusters) -> Clusters:
    """Keep only the clusters that contain more than one distinct subject ID."""
    return {
        name: cluster
        for name, cluster in clusters.items()
        if len({normalize_subject_id(entry.subject) for entry in cluster}) > 1
    }


def _look_like_groups(clusters: Clusters) -> bool:
    """Check whether the clusters seem to be diagnostic groups rather than subjects.

    They do if merging each cluster would leave some class with a single subject.
    """
    n_per_label = Counter(cluster[0].label for cluster in clusters.values())
    return min(n_per_label.values(), default=0) < 2


def _labels_mostly_differ(clusters: Clusters, n_subjects: int) -> bool:
    """Check whether the clusters with conflicting labels are more than half of the ``n_subjects``."""
    return 2 * sum(map(_labels_differ, clusters.values())) > n_subjects


def _cluster_by_numbered_prefix(entries: Sequence[ManifestEntry]) -> Clusters:
    """Group names that agree up to their first token with a digit, such as ``s01_a`` and ``s01_b``."""
    # Tokens that every name begins with, such as the year in 2024_01, belong to the study.
    shared = os.path.commonprefix([entry.subject for entry in entries])  # noqa: RUF071
    start = max(shared.rfind("_"), shared.rfind(" ")) + 1
    numbered_token = re.compile(r"\d[^_ ]*")
    clusters = defaultdict(list)
    for entry in entries:
        match = numbered_token.search(entry.subject, start)
        if not match:
            continue
        prefix, rest = entry.subject[: match.end()], entry.subject[match.end() :]
        is_leading_tag = re.fullmatch(r"[rvt]\d", prefix, re.IGNORECASE) and SUBJECT_ID_PATTERN.search(rest)
        if strip_session_tags(prefix) and not is_date(prefix) and not is_leading_tag:
            clusters[prefix].append(entry)
    return {prefix: cluster for prefix, cluster in clusters.items() if len(_list_subjects(cluster)) > 1}


def _cluster_by_session_tags(entries: Sequence[ManifestEntry]) -> Clusters:
    """Group the recordings whose subject IDs differ only by session tags, as ``S01R1`` and ``S01R2`` do.

    The result is empty if the names without their tags seem to be sites or groups, as in ``HC_scan01``.
    """
    all_clusters = _cluster(entries, strip_session_tags)
    clusters = _keep_multiple_names(all_clusters)
    are_groups = _look_like_groups(all_clusters) and not all(re.search(r"\d", name) for name in clusters)
    return {} if are_groups or _labels_mostly_differ(clusters, len(all_clusters)) else clusters


def _cluster_by_ambiguous_tags(entries: Sequence[ManifestEntry]) -> Clusters:
    """Group names that differ only in an affix that may be a session, as in ``anna_1`` and ``anna_2``.

    The affix counts as a session only if it is a date, or if there are fewer distinct affixes than subjects.
    That rules out ``site1-01``, where the affix is the subject.
    """
    untagged = {entry.subject: _strip_tags_unless_empty(entry.subject) for entry in entries}
    candidates = {subject: strip_ambiguous_tags(name) for subject, name in untagged.items()}
    for kind in range(N_AMBIGUOUS_TAG_KINDS):
        shortened = {subject: candidates[subject][kind] or name for subject, name in untagged.items()}
        all_clusters = _cluster(entries, shortened.get)
        clusters = _keep_multiple_names(all_clusters)
        affixes = {
            untagged[entry.subject].casefold().replace(shortened[entry.subject].casefold(), "", 1)
            for cluster in clusters.values()
            for entry in cluster
        }
        # One cluster alone may be a coincidence, unless its affixes look like a repeat's: "b" or " (2)".
        is_systematic = len(clusters) > 1 or all(len(affix) < 2 or "(" in affix for affix in affixes)
        are_dates = kind == 0
        are_sessions = are_dates or len(affixes) < len(all_clusters)
        if clusters and is_systematic and are_sessions and not _look_like_groups(all_clusters):
            return {} if _labels_mostly_differ(clusters, len(all_clusters)) else clusters
    return {}
