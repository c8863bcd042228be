"""A table's rows, found by what a recording's path mentions."""

from collections import defaultdict
from pathlib import PurePosixPath

from szdl.data.labels import _paths
from szdl.data.labels._columns import file_key
from szdl.data.labels._spellings import subject_key, without_subject_prefix
from szdl.data.labels.diagnoses import Row
from szdl.data.labels.occasions import doubtful_heads, occasions_of, without_marks


class Rows:
    """``varying`` names the covariates in which some subject's rows differ, which no row can lend another."""

    def __init__(self, rows: list[Row], subject_from: str) -> None:
        self.all, self.subject_from = rows, subject_from
        self.by_subject: dict[str, list[Row]] = {}
        self.by_file: dict[str, list[Row]] = {}
        self._listed: dict[PurePosixPath, list[Row]] = {}
        for row in rows:
            if row.subject:
                self.by_subject.setdefault(subject_key(row.subject), []).append(row)
            if row.file:
                self.by_file.setdefault(file_key(row.file), []).append(row)
        self.varying = {name for own in self.by_subject.values() for name in differences(own)}
        if any(
            len({row.occasion.get("session") for row in own} - {None}) > 1 for own in self.by_subject.values()
        ):
            self.varying |= {"age", "date", "day of recording"}

    def stated_subject(self, path: PurePosixPath) -> str | None:
        return _paths.stated_subject(path, self.subject_from)

    def of_file(self, path: PurePosixPath) -> list[Row]:
        if self.by_file and path not in self._listed:
            names = (str(path), str(path.parent / _paths.stem(path)), path.name, _paths.stem(path))
            self._listed[path] = next(
                filter(None, (self.by_file.get(subject_key(name)) for name in names)), []
            )
        return self._listed.get(path, [])

    def of(self, path: PurePosixPath) -> dict[str, list[Row]]:
        """The rows of each subject that the recording could belong to; the file's own row comes first."""
        if listed := self.of_file(path):
            key = subject_key(listed[0].subject)
            return {key or _paths.stem(path): listed + self.by_subject.get(key, [])}
        return self._named(self._candidates(path)) or self._named(self._unmarked(path))

    def is_doubtful(self, path: PurePosixPath) -> bool:
        """Whether its subject is found only by taking the end of its name for a mark."""
        sure = [*self._candidates(path), *map(without_marks, [_paths.stem(path), *path.parent.parts])]
        return not (self.of_file(path) or self._named(sure))

    def _named(self, names: list[str]) -> dict[str, list[Row]]:
        # By the subject as the path spells it, so that the table's spelling cannot change the folds.
        spelled = {subject_key(name): name for name in names}
        return {name: self.by_subject[key] for key, name in spelled.items() if key in self.by_subject}

    def _candidates(self, path: PurePosixPath) -> list[str]:
        if self.subject_from != "auto":
            return [self.stated_subject(path) or ""]
        in_name = [own for own in _paths.beginnings(_paths.stem(path)) if subject_key(own) in self.by_subject]
        names = [*(in_name[:1] or [path.name]), *path.parent.parts]
        # In subject_10/1/rest.edf, the bare number is a session.
        if any(without_subject_prefix(name) != name for name in names):
            return [name for name in names if not name.isdecimal()]
        return names

    def _unmarked(self, path: PurePosixPath) -> list[str]:
        if self.subject_from != "auto" or not self.by_subject:
            return []
        names = [
            without_marks(name) for name in [_paths.stem(path), *path.parent.parts] if not name.isdecimal()
        ]
        return (
            names
            if self._named(names)
            else [head for name in names[:1] for head in doubtful_heads(name) if head]
        )

    def own(self, path: PurePosixPath, subject: str, rows: list[Row]) -> list[Row]:
        """Those of a subject's ``rows`` that are of this very recording, or of its session; maybe none."""
        if listed := self.of_file(path):
            return listed
        if not any(row.occasion for row in rows):
            return []
        stated, found = occasions_of(path, subject), rows
        for kind, keys in stated.items():
            matching = [row for row in found if row.occasion.get(kind) in keys]
            if (
                not matching
                and kind == "session"
                and "ses-" in str(path)
                and any(kind in row.occasion for row in rows)
            ):
                return []
            found = matching or found
        return [row for row in found if any(key in stated[kind] for kind, key in row.occasion.items())]

    def covariates(self, path: PurePosixPath, subject: str, rows: list[Row]) -> dict[str, str]:
        """Of its own rows, then of the subject's rows for no occasion, then what no subject's rows vary."""
        own = self.own(path, subject, rows)
        if (not own and "ses-" not in str(path)) or not any(row.occasion or row.file for row in rows):
            return _merged(own or rows)
        steady = {name: value for name, value in _merged(rows).items() if name not in self.varying}
        return steady | _merged([*own, *(row for row in rows if not (row.occasion or row.file))])

    def undecided(self, path: PurePosixPath, subject: str, rows: list[Row]) -> list[str]:
        """The covariates for which the recording has several rows, and nothing to choose by."""
        known = self.covariates(path, subject, rows)
        return [name for name in differences(self.own(path, subject, rows) or rows) if name in known]


def _merged(rows: list[Row]) -> dict[str, str]:
    return {name: value for row in reversed(rows) for name, value in row.covariates.items()}


def differences(rows: list[Row]) -> list[str]:
    values = defaultdict(set)
    for row in rows:
        for name, value in row.covariates.items():
            values[name].add(value)
    return [name for name, own in values.items() if len(own) > 1]
