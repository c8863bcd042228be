"""The base class of the public cohorts, which adds the settings ``data.exclude`` and ``data.labels``."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath

from szdl.data.cohorts.files import to_string_list
from szdl.data.infer.classes import Classes
from szdl.data.infer.columns import link_named_relatives
from szdl.data.infer.rows import label_extra_groups, merge_table
from szdl.data.infer.spellings import normalize_file_name, normalize_subject_id
from szdl.data.labels.covariates import avoid_reserved_name
from szdl.data.labels.dates import DATE_ORDERS
from szdl.data.labels.diagnoses import TableReader
from szdl.data.labels.missing import MissingCodes, parse_missing_codes
from szdl.data.manifest import EXCLUDED_REASON, ManifestEntry
from szdl.data.recording import Dataset, ExcludedFile, Source
from szdl.errors import SzdlError, format_list, require_choice
from szdl.notices import Notice, as_notice, unique_notices
from szdl.specs import added


@dataclass
class _Selection:
    """The excluded recordings and the notices from the last use of ``data.exclude`` and ``data.labels``."""

    excluded: list[Source] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)


@dataclass(kw_only=True)
class PublicDataset(Dataset):
    """A cohort whose subjects and diagnoses are fixed by its publication.

    A subclass's ``sources`` passes all its recordings through ``_apply_settings``.

    Args:
        labels: A table whose columns become covariates. It cannot change a diagnosis.
        exclude: Subjects or files to exclude.
        subject_column: The table's column of subjects, if its header does not make that clear.
        encoding: The table's character encoding, if it is not Unicode.
        date_order: ``dmy``, ``mdy`` or ``ymd``, for a table whose dates do not show their order.
        missing: The table's codes for a missing value, or a mapping from columns to their codes.
    """

    labels: str | None = added(None)
    exclude: list[str] = added([])
    subject_column: str | None = added(None)
    encoding: str | None = added(None)
    date_order: str | None = added(None)
    missing: MissingCodes | None = added(None)

    def __post_init__(self) -> None:
        self.exclude = to_string_list(self.exclude)
        self.missing = parse_missing_codes(self.missing)
        if self.date_order is not None:
            require_choice("data.date_order", self.date_order, DATE_ORDERS)

    def warnings(self, sources: Sequence[Source]) -> list[str]:
        """Return the caveats that concern these subjects, and the warnings about the settings and files."""
        excluded = {source.subject for source in self._selection.excluded}
        caveats = [caveat for caveat in self.caveats if excluded.isdisjoint(as_notice(caveat).subjects)]
        from_settings = [notice for notice in self._selection.notices if notice.severity == "warning"]
        return [
            *caveats,
            *self._compare_with_publication([*sources, *self._selection.excluded]),
            *from_settings,
        ]

    def notices(self, sources: Sequence[Source]) -> list[Notice]:
        """Return the warnings, and what was excluded or assumed in reading the table."""
        return unique_notices([*super().notices(sources), *self._selection.notices])

    def left_out(self, sources: Sequence[Source]) -> list[ExcludedFile]:
        """Return the recordings that ``exclude`` names."""
        return [ExcludedFile(source.name, EXCLUDED_REASON) for source in self._selection.excluded]

    def links(self, sources: Sequence[Source]) -> list[tuple[str, ...]]:
        """Return the pairs of subjects whose rows in ``labels`` name each other as relatives."""
        if not self.labels:
            return []
        return link_named_relatives([(source.subject, source.covariates) for source in sources])

    def _compare_with_publication(self, sources: Sequence[Source]) -> list[Notice]:
        """Warn of the ways in which a copy with these recordings differs from the published cohort."""
        return []

    @property
    def _selection(self) -> _Selection:
        return getattr(self, "_last_selection", None) or _Selection()

    def _apply_settings(self, sources: list[Source]) -> list[Source]:
        """Drop the recordings that ``exclude`` names, and give the others the covariates of ``labels``."""
        self._last_selection = selection = _Selection()
        if self.exclude:
            sources = self._drop_excluded(sources, selection)
        if self.labels:
            sources = self._add_covariates(sources, selection)
        return sources

    def _drop_excluded(self, sources: list[Source], selection: _Selection) -> list[Source]:
        names_by_key = {normalize_file_name(name): name for name in self.exclude}
        kept: list[Source] = []
        matched_keys = set()
        for source in sources:
            path = PurePosixPath(source.name)
            keys = set(map(normalize_subject_id, [source.subject, source.name, path.name, path.stem]))
            matched_keys |= keys & names_by_key.keys()
            (kept if keys.isdisjoint(names_by_key) else selection.excluded).append(source)
        if not kept:
            raise SzdlError("data.exclude excludes every recording. Remove some names from it.")
        if selection.excluded:
            subjects = [source.subject for source in selection.excluded]
            text = f"data.exclude excludes {format_list(subjects, 10)}."
            selection.notices.append(Notice("recordings_excluded", "info", text, subjects))
        if unmatched := [name for key, name in names_by_key.items() if key not in matched_keys]:
            text = (
                f"data.exclude names {format_list(unmatched, 10)}, but {self.name} has no such subject or "
                f"file. Its subjects are {format_list(source.subject for source in sources)}."
            )
            selection.notices.append(Notice("exclusion_unmatched", "warning", text))
        return kept

    def _add_covariates(self, sources: list[Source], selection: _Selection) -> list[Source]:
        reader = TableReader(
            subject_column=self.subject_column and str(self.subject_column),
            encoding=self.encoding,
            date_order=self.date_order,
            path_keys={
                normalize_subject_id(name) for source in sources for name in (source.subject, source.name)
            },
            target=self.target,
            missing=self.missing,
        )
        table = reader.interpret_extra(reader.read(self._find_table()))
        target_column = avoid_reserved_name(self.target or "")
        if (
            self.target
            and target_column not in table.columns
            and self.target.casefold() not in sources[0].covariates
        ):
            raise SzdlError(
                f"design.target={self.target} is not a column: the columns are "
                f"{format_list(dict.fromkeys([*sources[0].covariates, *table.columns]), 20)}. "
                "Check the name, or give another table with data.labels=FILE."
            )

        # Merged on their own, the table's values show who has a row.
        group_labels = label_extra_groups(table, {}, Classes())
        bare_entries = [ManifestEntry(source.name, source.subject, source.label) for source in sources]
        conflicts, notices = merge_table(table, bare_entries, group_labels, "auto")
        without_row = [entry.subject for entry in bare_entries if not entry.covariates]
        if len(without_row) == len(sources):
            raise SzdlError(
                f"{table.name} has no covariates for any subject of {self.name}, whose IDs are "
                f"{format_list(without_row)}. Give it a column of those IDs, and name that with "
                "data.subject_column."
            )
        selection.notices += [*notices, *table.warnings]
        if without_row:
            text = f"{table.name} has no covariates for {format_list(without_row, 10)}."
            selection.notices.append(Notice("recordings_without_covariates", "info", text, without_row))
        if disputed := [entry.subject for entry, _ in conflicts]:
            text = (
                f"{table.name} gives {format_list(disputed, 10)} another diagnosis than {self.name} does, "
                "and the cohort's is used. Check the table's IDs, or exclude these subjects with "
                "data.exclude=[...]."
            )
            selection.notices.append(Notice("diagnoses_disagree", "warning", text, disputed))

        # The table's target replaces a built-in column. Any other column that differs gets a name of its own.
        replaced = target_column.casefold() if target_column in table.columns else None
        entries = [
            ManifestEntry(
                source.name,
                source.subject,
                source.label,
                {name: value for name, value in source.covariates.items() if name != replaced},
            )
            for source in sources
        ]
        merge_table(table, entries, group_labels, "auto")
        columns = {name for entry in entries for name in entry.covariates}
        for name in sources[0].covariates:
            if (new_name := f"{name} ({Path(table.name).stem})") in columns:
                text = (
                    f"The column {name} of {table.name} differs from the one that {self.name} has already, "
                    f"so it is named {new_name}. Use that name in design.adjust to adjust for it."
                )
                selection.notices.append(Notice("covariate_renamed", "warning", text, columns=[new_name]))
        return [
            replace(source, covariates=entry.covariates)
            for source, entry in zip(sources, entries, strict=True)
        ]

    def _find_table(self) -> Path:
        """Locate ``labels``, which is relative to the working directory, the root, or the root's folder."""
        path = Path(str(self.labels)).expanduser()
        candidates = [path]
        if root := self.get_root():
            folder = Path(root).expanduser().absolute()
            candidates += [folder / path, folder.parent / path]
        for candidate in candidates:
            if candidate.is_file():
                return candidate
        raise SzdlError(f"The table {path} does not exist. Check data.labels.")
