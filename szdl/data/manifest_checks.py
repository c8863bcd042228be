"""Plausibility checks on a finished manifest.

The checks look for signs that one person was split into several subjects, or that several people were merged
into one. They rely on patterns in the IDs and labels rather than on known keywords. They change nothing, and
each warning names the setting that resolves it.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import chain, combinations, zip_longest
from pathlib import PurePosixPath
from statistics import median
from typing import TYPE_CHECKING

from szdl.data.infer.columns import link_named_relatives
from szdl.data.infer.paths import is_date, split_tokens, strip_extension, strip_session_tags
from szdl.data.infer.spellings import (
    SUBJECT_ID_PATTERN,
    has_subject_prefix,
    normalize_subject_id,
    normalize_token,
)
from szdl.data.infer.templates import propose_templates
from szdl.data.readers.text import parse_number
from szdl.design.relatives import POINTS_TO_RELATIVE_PATTERN, RELATIVE_COLUMN_PATTERN
from szdl.errors import format_list
from szdl.notices import Notice

if TYPE_CHECKING:
    from szdl.data.manifest import ManifestEntry

Tokens = tuple[str, ...]
# The IDs that may belong to one person, by the tokens that they share.
Collisions = dict[Tokens, list[str]]

_MIN_PEOPLE = 4
_MAX_TOKENS = 8
# The template in a warning is only an example, so it is derived from this many people at most.
_MAX_EXAMPLES = 40
# IDs of different people agree in their labels about half of the time, and those of one person always do.
_MIN_AGREEMENT = 0.85
_YEAR = re.compile(r"(?<!\d)(19[89]|20[0-3])\d(?!\d)")


def check_split_subjects(labels: Mapping[str, Hashable]) -> list[Notice]:
    """Warn of IDs that differ only in a token that could be a task, as ``mmn_c01`` and ``p3_c01`` do.

    Args:
        labels: For each subject's ID, its label or whatever else is constant for a person.

    Returns:
        One warning, or nothing.
    """
    collisions = _find_collisions(labels)
    return [_describe_collisions(collisions, "If they are, give them one ID.")] if collisions else []


def check_split_entries(entries: Sequence[ManifestEntry], unlisted: Sequence[ManifestEntry]) -> list[Notice]:
    """Warn if one person's files seem to have several subject IDs, and suggest a ``data.files`` template.

    This is ``check_split_subjects`` for recordings that have paths.

    Args:
        entries: All recordings.
        unlisted: The recordings whose subjects no table confirms. For these, folder and file names are
            compared as well as the IDs.

    Returns:
        One warning, or nothing.
    """
    labels = {
        entry.subject: (entry.label, entry.covariates.get("sex"), entry.covariates.get("site"))
        for entry in entries
    }
    collisions = _find_collisions(labels) or _find_shared_path_parts(unlisted, labels)
    if not collisions:
        return []
    sample = list(collisions.items())[:: 1 + len(collisions) // _MAX_EXAMPLES]
    shared_tokens = {subject: tokens for tokens, subjects in sample for subject in subjects}
    people = {
        entry.name: _find_tokens(shared_tokens[entry.subject], entry.name)
        for entry in entries
        if entry.subject in shared_tokens
    }
    groups = {entry.name: entry.group for entry in entries}
    templates = propose_templates(people, groups) if all(people.values()) else []
    example = templates[0] if len(templates) == 1 else "{group}/{task}_{subject}.edf"
    advice = (
        f"If they are, say where the subject is in the path with a template such as data.files='{example}'. "
        "If they are different people, confirm it with data.subject_from=stem (or folder)."
    )
    return [_describe_collisions(collisions, advice)]


def _describe_collisions(collisions: Collisions, advice: str) -> Notice:
    examples = format_list(" and ".join(subjects[:3]) for subjects in collisions.values())
    text = (
        f"Some subjects have the same diagnosis and share a part of their names ({examples}). They may be "
        f"recordings of one person, which would be on both sides of a split and inflate the score. {advice}"
    )
    return Notice("subjects_may_be_split", "warning", text, [s for ids in collisions.values() for s in ids])


def _find_tokens(tokens: Tokens, name: str) -> str:
    """Find the last occurrence of ``tokens`` in the path ``name``, and return it as it is spelled there.

    Case, separators and leading zeros are ignored. The result is empty if the tokens do not occur.
    """
    pattern = r"[-_ .]*".join(rf"0*{re.escape(token)}" for token in tokens)
    return next(reversed(re.findall(pattern, name, re.IGNORECASE)), "")


def _find_collisions(labels: Mapping[str, Hashable]) -> Collisions:
    tokens = {subject: split_tokens(subject)[:_MAX_TOKENS] for subject in labels}
    tokens = {subject: tuple(map(normalize_subject_id, parts)) for subject, parts in tokens.items()}
    return (
        _find_collisions_without_a_token(tokens, labels)
        or _find_shared_parts(tokens, labels)
        or _find_extended_ids(tokens, labels)
    )


def _keep_agreeing(clusters: Collisions, labels: Mapping[str, Hashable]) -> Collisions:
    """Keep the clusters of two or more IDs whose members all have the same label.

    The result is empty if under 85 % of the clusters with several IDs agree in this way. The IDs of one
    person would always agree, so the clusters are then a coincidence.
    """
    repeated = {key: subjects for key, subjects in clusters.items() if len(subjects) > 1}
    agreeing = {key: ids for key, ids in repeated.items() if len({labels[subject] for subject in ids}) == 1}
    return agreeing if len(agreeing) >= _MIN_AGREEMENT * len(repeated) else {}


def _find_collisions_without_a_token(
    tokens: Mapping[str, Tokens], labels: Mapping[str, Hashable]
) -> Collisions:
    """Find IDs that become equal when one token is removed, as ``mmn_c01`` and ``p3_c01`` do.

    Each position is tried in turn. The removed token can be a task only if it has fewer distinct values than
    the remainders of the IDs have.
    """
    longest = max(map(len, tokens.values()), default=0)
    for position in range(-longest, longest):
        clusters: Collisions = defaultdict(list)
        dropped: dict[str, str] = {}
        for subject, parts in tokens.items():
            if len(parts) > 1 and -len(parts) <= position < len(parts):
                index = position % len(parts)
                clusters[parts[:index] + parts[index + 1 :]].append(subject)
                dropped[subject] = parts[index]
        counts = Counter(dropped.values())
        # A task recurs in other people, unlike the numbers in S31W and S60W.
        collisions = {
            rest: subjects
            for rest, subjects in _keep_agreeing(clusters, labels).items()
            if any(counts[dropped[subject]] > 2 for subject in subjects)
        }
        # A few collisions count only if the token has very few values, since initials can coincide.
        is_systematic = 2 * len(collisions) >= len(clusters) > len(counts)
        if (
            collisions
            and len(clusters) >= _MIN_PEOPLE
            and (is_systematic or len(clusters) >= 3 * len(counts))
        ):
            return collisions
    return {}


def _list_slices() -> Iterator[slice]:
    """Yield the positions of up to three adjacent tokens, counted from the start and from the end."""
    for length in (3, 2, 1):
        for offset in range(_MAX_TOKENS // 2):
            yield slice(-offset - length, -offset or None)
            yield slice(offset, offset + length)


def _find_shared_parts(tokens: Mapping[str, Tokens], labels: Mapping[str, Hashable]) -> Collisions:
    """Find IDs with a common part that may name a person, as ``c01`` in ``0017_c01`` and ``0342_c01``."""
    longest = max(map(len, tokens.values()), default=0)
    for positions in _list_slices() if longest > 1 else ():
        clusters: Collisions = defaultdict(list)
        for subject, parts in tokens.items():
            clusters[parts[positions] or parts].append(subject)
        collisions = _keep_identifying(clusters, labels)
        if 2 * len(collisions) < len(clusters):
            # A few IDs may end alike, as 022w1 and 088w1 do. They count only if they share entire words.
            collisions = {part: ids for part, ids in collisions.items() if _has_words(ids[0], part)}
        if len(collisions) > 1:
            return collisions
    return {}


def _has_words(subject: str, part: Tokens) -> bool:
    """Check whether the tokens ``part`` make up whole words of the ID ``subject``.

    Words are delimited by separators, so ``w1`` is a word of ``022_w1`` but not of ``022w1``.
    """
    words = [tuple(map(normalize_subject_id, split_tokens(word))) for word in re.split(r"[-_ .]+", subject)]
    spans = combinations(range(len(words) + 1), 2)
    return any(tuple(chain(*words[start:end])) == part for start, end in spans)


def _keep_identifying(clusters: Collisions, labels: Mapping[str, Hashable]) -> Collisions:
    """Keep the clusters of IDs whose shared part plausibly identifies a person.

    That requires many small clusters, each with one label. A few large ones suggest sites or groups instead.
    """
    collisions = _keep_agreeing(clusters, labels)
    collisions = {part: ids for part, ids in collisions.items() if not is_date("".join(part))}
    if len(collisions) < 2 or len(clusters) < _MIN_PEOPLE:
        return {}
    # Sites crossed with groups also give many sets, but none of their tokens has many values.
    n_values = max(len(set(values)) for values in zip_longest(*clusters))
    largest = max(map(len, collisions.values()))
    are_small = _MIN_PEOPLE * largest <= sum(map(len, clusters.values()))
    return collisions if are_small and n_values >= max(3, largest) else {}


def _find_shared_path_parts(entries: Sequence[ManifestEntry], labels: Mapping[str, Hashable]) -> Collisions:
    """Find subjects who share a file or folder name that may identify a person.

    For example, ``2019-05-01/anna.edf`` and ``2019-06-01/anna.edf`` may have been read as two subjects.
    """
    paths = [PurePosixPath(entry.name) for entry in entries]
    names = [[strip_extension(path), *reversed(path.parent.parts)] for path in paths]
    for level in range(min(map(len, names), default=0)):
        subjects: dict[Tokens, dict[str, None]] = defaultdict(dict)
        for entry, parts in zip(entries, names, strict=True):
            subjects[split_tokens(parts[level])][entry.subject] = None
        if collisions := _keep_identifying({part: list(ids) for part, ids in subjects.items()}, labels):
            return collisions
    return {}


def _find_extended_ids(tokens: Mapping[str, Tokens], labels: Mapping[str, Hashable]) -> Collisions:
    """Find IDs that extend another ID by a prefix or suffix, as ``4417_H S15`` extends ``H S15``."""
    ids_by_tokens = {parts: subject for subject, parts in tokens.items()}
    clusters: Collisions = {}
    for subject in tokens:
        for separator in re.finditer(r"[-_ .(]+", subject):
            for part in (subject[: separator.start()], subject[separator.end() :]):
                key = tuple(map(normalize_subject_id, split_tokens(part)))
                other = ids_by_tokens.get(key, subject)
                if other != subject and labels[other] == labels[subject]:
                    clusters.setdefault(key, [other]).append(subject)
    return clusters


def check_merged_subjects(entries: Sequence[ManifestEntry]) -> list[Notice]:
    """Warn if the recordings of one guessed subject seem to come from several people.

    The evidence is the part of the path that differs between a subject's recordings. Names of sessions and
    tasks are few, and recur in most subjects. IDs of people are numerous, unique, or numbered with leading
    zeros, as in ``2018_001``.

    Args:
        entries: The recordings whose subjects were guessed from their paths alone.

    Returns:
        One warning, or nothing.
    """
    by_subject = defaultdict(list)
    for entry in entries:
        by_subject[entry.subject].append(entry)
    # By subject: the paths without the subject, clear session tags and dates, if they still differ.
    remainders = {}
    for subject, recordings in by_subject.items():
        if len(recordings) > 1 and not has_subject_prefix(subject):
            words = {_list_distinguishing_words(entry) for entry in recordings}
            shared = frozenset.intersection(*words)
            if len(words) > 1:
                remainders[subject] = {" ".join(sorted(name - shared)) for name in words} - {""}
    if not remainders:
        return []
    counts = Counter(remainder for names in remainders.values() for remainder in names)
    n_per_class = min(Counter(recordings[0].label for recordings in by_subject.values()).values())
    is_id_like = all(map(SUBJECT_ID_PATTERN.fullmatch, remainders))
    n_names = median(map(len, remainders.values()))
    are_many = n_names > max(2, n_per_class)
    are_in_file_names = all(
        subject in PurePosixPath(by_subject[subject][0].name).name for subject in remainders
    )
    are_counted = are_in_file_names and all(
        re.search(r"(^| )\D*\d{2,}( |$)", remainder) for remainder in counts
    )
    are_years = all(map(_YEAR.search, remainders)) and all(map(str.isdecimal, counts))
    are_unique = 2 * sum(count == 1 for count in counts.values()) > len(counts) >= _MIN_PEOPLE
    # Recorders also give their files unique names, but long ones such as FA0012XY, and few to each subject.
    are_short = all(len(split_tokens(remainder)) <= 2 for remainder in counts)
    are_names = are_unique and are_short and (n_names > 2 or all(map(str.isalpha, counts)))
    if is_id_like or not (are_many or are_counted or are_years or are_names):
        return []
    examples = format_list(
        (f"{subject}: {format_list(entry.name for entry in by_subject[subject])}" for subject in remainders),
        2,
    )
    text = (
        f"{len(entries)} recordings are read as only {len(by_subject)} subjects ({examples}), but their "
        "names may be those of different people. If each file is a person, set data.subject_from=stem. "
        "Otherwise state the subjects with data.files or data.subject_from."
    )
    return [Notice("subjects_may_be_merged", "warning", text, remainders)]


def _list_distinguishing_words(entry: ManifestEntry) -> frozenset[str]:
    path = PurePosixPath(entry.name)
    names = [strip_session_tags(name) for name in [*path.parent.parts, strip_extension(path)]]
    names = [re.sub(r"\d{4}-\d\d-\d\d", "", name).replace(entry.subject, " ") for name in names]
    words = (word for name in names for word in re.split(r"[-_ .]+", name))
    return frozenset(word for word in words if word and not is_date(word))


def check_matched_token(entries: Sequence[ManifestEntry], table_keys: set[str]) -> list[Notice]:
    """Warn if the wrong part of the file names seems to have been matched to a table's subject IDs.

    For example, ``2_07.edf`` was assigned to subject 2, while the table's subject 07 has no recording.
    """
    matched = {normalize_subject_id(entry.subject) for entry in entries}
    unmatched = table_keys - matched
    examples = {}
    for entry in entries if unmatched else ():
        for word in re.split(r"[-_ .]+", strip_extension(PurePosixPath(entry.name))):
            if normalize_subject_id(word) in unmatched:
                examples[normalize_subject_id(word)] = f"{entry.name} to {entry.subject} and not {word}"
    if 2 * len(examples) < max(len(matched), _MIN_PEOPLE):
        return []
    text = (
        f"Each name holds two of the table's IDs, and szdl assigns {format_list(examples.values(), 2)}. "
        "Say which part is the subject with a template such as data.files='{session}_{subject}.edf'."
    )
    return [Notice("subject_in_other_token", "warning", text, sorted(matched))]


def check_relatives(entries: Sequence[ManifestEntry], table_keys: set[str]) -> list[Notice]:
    """Warn of a column such as ``cotwin_id`` or ``sibling_of`` whose cells name no subject.

    Args:
        entries: The recordings, with their covariates.
        table_keys: The normalized IDs of the table's subjects, including those who have no recording.

    Returns:
        A warning for each such column.
    """
    notices = []
    for column in dict.fromkeys(name for entry in entries for name in entry.covariates):
        header = normalize_token(column)
        points_to_subject = POINTS_TO_RELATIVE_PATTERN.search(header) and header.endswith(
            ("of", "to", "with", "twin", "twinid", "ofid")
        )
        if not (RELATIVE_COLUMN_PATTERN.search(header) and points_to_subject):
            continue
        rows = [(entry.subject, {column: entry.covariates.get(column, "")}) for entry in entries]
        cells = list(dict.fromkeys(row[column] for _, row in rows if row[column]))
        names_absent_subjects = not table_keys.isdisjoint(map(normalize_subject_id, cells))
        if len(cells) > 2 and not (names_absent_subjects or link_named_relatives(rows)):
            text = (
                f"The column {column} seems to name relatives, but none of its values ({format_list(cells)}) "
                "is a subject's ID, so it keeps nobody in one fold. Write the IDs as in the column of "
                f"subjects, or, if relatives share a value, set design.together=[{column}]."
            )
            notices.append(Notice("relatives_not_linked", "warning", text, columns=[column]))
    return notices


def check_target_kind(entries: Sequence[ManifestEntry], target: str) -> list[Notice]:
    """Warn if the target of a regression has only two values, and so is more likely a diagnosis.

    Args:
        entries: The recordings, with their covariates.
        target: The name of the covariate that ``design.target`` chooses.

    Returns:
        One warning, or nothing.
    """
    values = sorted({entry.covariates[target] for entry in entries if target in entry.covariates})
    if len(values) != 2 or len(entries) <= _MIN_PEOPLE or None in map(parse_number, values):
        return []
    text = (
        f"design.target={target} is predicted by regression, but it has only the values {values[0]} and "
        f"{values[1]}. To classify them, set data.label_column={target} instead."
    )
    return [Notice("target_has_two_values", "warning", text, columns=[target])]
