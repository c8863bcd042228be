"""Columns in which a subject's row names another subject, as ``cotwin`` or ``sibling_of`` does."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

from szdl.data.labels._spellings import subject_key, word

_KIN = re.compile(r"twin|sibling|^sib|relative|related|proband|mother|father|parent|sameas|duplicate")
_POINTS = re.compile(r"(of|to|with|as)(id)?$|^co|mother|father|parent|proband")


def named_relatives(people: Sequence[tuple[str, Mapping[str, str]]]) -> list[tuple[str, ...]]:
    """Of subjects with their covariates. A bare number may be a count or a code, so it needs more to show."""
    names = {subject_key(subject): subject for subject, _ in people}
    columns: dict[str, set[tuple[str, str]]] = defaultdict(set)
    for subject, covariates in people:
        for column, cell in covariates.items():
            if _KIN.search(word(column)):
                keys = {subject_key(own) for own in re.split(r"\s*[,;|]\s*", cell)} & names.keys()
                columns[column] |= {(subject_key(subject), key) for key in keys}
    links = set()
    for column, pairs in columns.items():
        pairs -= {(key, key) for key in names}
        is_mutual = len(pairs) > 2 and all(pair[::-1] in pairs for pair in pairs)
        says_so = _POINTS.search(word(column)) and word(column).endswith(
            ("id", "of", "to", "with", "as", "twin")
        )
        if is_mutual or says_so or not any(key.isdecimal() for _, key in pairs):
            links |= {tuple(sorted(names[key] for key in pair)) for pair in pairs}
    return sorted(links)
