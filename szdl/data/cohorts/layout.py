"""Applies ``data.files`` to a folder: which recordings to read, and what their paths state."""

import re
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from pathlib import PurePosixPath

from szdl.data.cohorts.inventory import Inventory
from szdl.data.infer.paths import list_path_names
from szdl.data.infer.spellings import normalize_file_name
from szdl.data.infer.templates import describe_ambiguous_template, divide_differently, rank_readings
from szdl.data.manifest import Manifest
from szdl.data.template import PathFields, PathTemplate, match_templates
from szdl.errors import SzdlError, format_list
from szdl.notices import Notice


class Layout:
    """The templates of ``data.files``, and their matches in one folder.

    Args:
        templates: The templates. Without any, every recording is read and no fields are taken from its path.

    Raises:
        SzdlError: If a template is invalid.
    """

    def __init__(self, templates: Sequence[str]) -> None:
        self._templates = [PathTemplate(text) for text in templates]
        if len({frozenset(template.fields & {"subject", "group"}) for template in self._templates}) > 1:
            raise SzdlError("Only some templates in data.files have {subject} or {group}. Add it to all.")
        self._readings: dict[str, list[PathFields]] = {}
        self._warnings: list[Notice] = []
        # The normalized names of the files that no template matches. data.exclude may name these too.
        self._unmatched_names: set[str] = set()

    def select_recordings(self, inventory: Inventory, exclude: Sequence[str]) -> None:
        """Exclude the recordings that match no template.

        Args:
            inventory: The folder's files, which is changed.
            exclude: The setting ``data.exclude``. A subject who is listed there gets no warning for having no
                matching recording.

        Raises:
            SzdlError: If no recording matches.
        """
        if not (self._templates and inventory.recordings):
            return
        paths = {inventory.name(path): path for path in inventory.recordings}
        self._readings = match_templates(self._templates, paths)
        if not self._readings:
            raise SzdlError(
                f"data.files={','.join(template.text for template in self._templates)} matches no recording "
                f"in {inventory.folder}, which has {format_list(paths)}. The template must match the entire "
                "path within data.root; * stands for a part of a name, and ** for any folders."
            )
        unmatched = [name for name in paths if name not in self._readings]
        inventory.exclude_files([paths[name] for name in unmatched], "it does not match data.files")
        self._unmatched_names = {part for name in unmatched for part in _list_name_parts(name)}
        subjects = {fields.get("subject", "") for options in self._readings.values() for fields in options}
        accounted_for = set(map(normalize_file_name, [*subjects, *exclude]))
        lost = [name for name in unmatched if accounted_for.isdisjoint(_list_name_parts(name))]
        if lost and any(subjects):
            text = (
                f"data.files does not match {format_list(lost)}, whose subjects are therefore missing from "
                "the cohort. Widen the template or list several, or confirm it with data.exclude=[...]."
            )
            self._warnings.append(Notice("subjects_outside_template", "warning", text, recordings=lost))

    def build_manifest(self, build: Callable[[Mapping[str, PathFields]], Manifest]) -> Manifest:
        """Build the manifest from the values that the templates extract from the paths.

        If the paths can be matched in two ways, the likelier way is used, unless only the other one gives a
        manifest without problems.

        Args:
            build: Makes a manifest from each recording's template fields, such as subject and group.

        Returns:
            The manifest, in which the fields ``{session}`` and ``{site}`` have become covariates.
        """
        readings = rank_readings(self._readings)
        manifests = list(map(build, readings))
        fitting = [index for index, manifest in enumerate(manifests) if not manifest.problems]
        chosen = fitting[0] if fitting else 0
        manifest = manifests[chosen]
        if (
            len(fitting) > 1
            and divide_differently(*readings)
            and manifests[0].entries != manifests[1].entries
        ):
            manifest.add_notices(describe_ambiguous_template(*readings))
        manifest.warnings = [notice for notice in manifest.warnings if not self._is_about_unmatched(notice)]
        manifest.add_notices(*self._warnings)
        for entry in manifest.entries:
            fields = readings[chosen].get(entry.name, {})
            if "session" in fields:
                entry.covariates = entry.covariates | {"session": fields["session"]}
            if "site" in fields:
                entry.covariates = entry.covariates | {"site": fields["site"].casefold()}
        if any("site" in fields for fields in readings[chosen].values()):
            manifest.add_notices(*_check_one_site_per_subject(manifest))
        return manifest

    def _is_about_unmatched(self, notice: Notice) -> bool:
        """Tell whether a notice only says that ``data.exclude`` names files which the template dropped."""
        names = set(map(normalize_file_name, notice.subjects))
        return notice.code == "exclusion_unmatched" and names <= self._unmatched_names


def _check_one_site_per_subject(manifest: Manifest) -> list[Notice]:
    """Warn of IDs that occur at several sites, since each site may have numbered its subjects from 1."""
    sites: dict[str, set[str | None]] = {}
    for entry in manifest.entries:
        sites.setdefault(entry.subject, set()).add(entry.covariates.get("site"))
    subjects = [subject for subject, names in sites.items() if len(names - {None}) > 1]
    if not subjects:
        return []
    text = (
        f"The IDs {format_list(subjects)} occur at several sites, and each is counted as one subject. If "
        "they "
        "are different people, add the site to their IDs, or pool the sites' folders with data2=folder."
    )
    return [Notice("subject_at_several_sites", "warning", text, subjects)]


def _list_name_parts(name: str) -> list[str]:
    """List the normalized names by which a subject or ``data.exclude`` could refer to a path."""
    words = re.split(r"[-_ ./]+", name)
    phrases = [joiner.join(pair) for pair in pairwise(words) for joiner in "-_ "]
    return list(map(normalize_file_name, [*list_path_names(PurePosixPath(name)), *words, *phrases]))
