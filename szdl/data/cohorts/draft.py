"""Drafts a study file from what szdl has inferred about a folder, for ``szdl inspect --write``.

Each proposed setting is tried on the folder, and is kept only if it gives the manifest that was inferred.
"""

import textwrap
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from szdl.data.cohorts.folder import Folder
from szdl.data.cohorts.inspection import Inspection
from szdl.data.cohorts.inventory import parse_bids_entity
from szdl.data.infer.assumptions import SETTINGS_BY_GUESS
from szdl.data.infer.templates import propose_templates
from szdl.data.manifest import Manifest
from szdl.data.readers.channels import find_common_channels, sort_front_to_back
from szdl.data.study_file import StudySettings, to_dataset_arguments
from szdl.errors import SzdlError
from szdl.notices import Notice, as_notice

# Values of data.* settings, by key.
Settings = dict[str, Any]

_HEADER = (
    "A study file for szdl, drafted by szdl inspect --write. szdl takes each setting as stated and no longer "
    "warns about it, so check them. The command line overrides this file."
)
_MEANINGS = {
    "root": "The folder of the recordings.",
    "files": (
        "The recordings' paths. The fields are {subject}, {group}, {session}, {run}, {task} and {site}, and "
        "* matches anything else. All recordings of one {subject} stay in one fold."
    ),
    "subject_from": "Where the subject is: stem, folder, path, a regular expression, or each file's subject.",
    "labels": "The table of subjects.",
    "subject_column": "The table's column of subjects.",
    "label_column": "The table's column of diagnoses.",
    "controls": "The groups that get label 0. To classify more than two groups, use design.groups instead.",
    "patients": "The groups that get label 1. Any other group is excluded.",
    "exclude": "The subjects or files to exclude.",
}
# The settings that state the other assumptions, which are not about subjects or labels.
_SETTINGS_BY_CODE = SETTINGS_BY_GUESS | {
    "all_tasks_used": ("files", "subject_from"),
    "encoding_assumed": ("encoding",),
    "files_not_read": ("exclude",),
    "channels_not_shared": ("channels",),
    "rates_differ": ("sfreq",),
    "unit_assumed": ("unit",),
}
_EXAMPLES = {
    "data": {
        "missing": "[999, -9]  # the tables' codes for a missing value",
        "strict": "true  # never guess",
    },
    "design": {"adjust": "[age]  # compare subjects with similar values of these covariates"},
}
_WIDTH = 100


def draft_study_file(inspection: Inspection, given: StudySettings, folder: Path | None = None) -> str:
    """Write the text of a study file that states everything that was inferred.

    Args:
        inspection: The result of ``inspect`` for a folder.
        given: The settings with which it was inspected. The draft keeps them.
        folder: The folder in which the file will be, unless that is the study's own.

    Returns:
        YAML text with a comment on each assumption, and on each problem that remains.
    """
    assert inspection.dataset is not None
    dataset = replace(inspection.dataset, strict=False)
    _, manifest = dataset.survey()
    data = {key: value for key, value in given["data"].items() if key not in ("root", "labels")}
    if dataset.labels:
        data["labels"] = dataset.labels
    data |= propose_settings(dataset, manifest)
    notices = [*manifest.warnings, *manifest.notes, *map(as_notice, inspection.notes)]
    notices += [as_notice(flag) for finding in inspection.findings for flag in finding.flags][:20]
    if not manifest.problems:
        data = _propose_signal_settings(dataset, inspection) | data
    if "labels" in data:
        data["labels"] = _locate_table(dataset, data["labels"], folder)
    if folder:
        data["root"] = Path(dataset.root).expanduser().absolute().as_posix()

    lines = _wrap_comment(_HEADER, "")
    for problem in manifest.problems:
        lines += ["#", *_wrap_comment(f"PROBLEM: {problem}", "")]
    ordered = {key: data[key] for key in [*_MEANINGS, *data] if key in data}
    pending = [notice for notice in dict.fromkeys(notices) if notice.severity != "info"]
    lines.append("data:")
    for key, value in ordered.items():
        related = [notice for notice in pending if key in _SETTINGS_BY_CODE.get(notice.code, ())]
        pending = [notice for notice in pending if notice not in related]
        for comment in filter(None, [_MEANINGS.get(key), *map(_format_notice, related)]):
            lines += _wrap_comment(comment, "  ")
        lines += _format_setting(key, value)
    if len(tasks := _list_bids_tasks(dataset, manifest)) > 1 and "task" not in data:
        lines.append(f"  # task: {tasks[0]}  # data=bids needs one of {', '.join(tasks)}, or '*' for all")
    lines += [f"  # {key}: {example}" for key, example in _EXAMPLES["data"].items() if key not in data]
    lines.append("design:")
    for key, value in given["design"].items():
        lines += _format_setting(key, value)
    lines += [f"  # {key}: {text}" for key, text in _EXAMPLES["design"].items() if key not in given["design"]]
    return "\n".join(lines) + "\n"


def propose_settings(dataset: Folder, manifest: Manifest) -> Settings:
    """Find the settings that state a folder's subjects and labels, so that nothing has to be guessed.

    Args:
        dataset: The folder, with the user's settings.
        manifest: Its manifest.

    Returns:
        ``data.*`` settings under which the dataset has the same recordings, subjects, labels and covariates.
        If the manifest has problems, there is nothing to compare with, and only the table's columns are
        stated.
    """
    proposals = list(_propose_table_settings(dataset, manifest))
    if manifest.problems:
        return {key: value for proposal in proposals for key, value in proposal.items() if "column" in key}
    proposals += _propose_classes(dataset, manifest)
    settings = {key: value for proposal in proposals for key, value in proposal.items()}
    if proposals and not _reproduces(dataset, settings, manifest):
        settings = {}
        for proposal in proposals:
            if _reproduces(dataset, settings | proposal, manifest):
                settings |= proposal
    for proposal in _propose_subjects(dataset, manifest):
        if _reproduces(dataset, settings | proposal, manifest):
            return settings | proposal
    return settings


def _reproduces(dataset: Folder, settings: Settings, expected: Manifest) -> bool:
    """Check that the settings give the recordings, labels and classes of ``expected``, and no new warning."""
    try:
        _, manifest = replace(dataset, **to_dataset_arguments(settings, type(dataset))).survey()
    except SzdlError:
        return False

    def summarize(candidate: Manifest) -> list[Any]:
        entries = [(entry.name, entry.subject, entry.label, entry.covariates) for entry in candidate.entries]
        return [entries, candidate.groups, candidate.problems]

    new_warnings = {notice.code for notice in manifest.warnings} - {
        notice.code for notice in expected.warnings
    }
    return summarize(manifest) == summarize(expected) and not new_warnings


def _propose_table_settings(dataset: Folder, manifest: Manifest) -> Iterator[Settings]:
    table = manifest.table
    codes = {notice.code for notice in manifest.notes}
    if empty_files := [
        name
        for note in manifest.notes
        if note.code == "files_not_read" and note.severity == "assumption"
        for name in note.recordings
    ]:
        yield {"exclude": [*dataset.exclude, *empty_files]}
    if "encoding_assumed" in codes:
        yield {"encoding": "cp1252"}
    if table is None:
        return
    split_by = [note.columns[0] for note in manifest.notes if note.code == "table_split_by_subject"]
    if "table_chosen" in codes and not (dataset.labels or split_by):
        # The path is absolute here, because a table of the same name in the working folder would win.
        yield {"labels": str(dataset.resolve_root().absolute() / table.name)}
    if (split_by or table.subject_header) and not dataset.subject_column:
        yield {"subject_column": split_by[0] if split_by else table.subject_header}
    if table.groups and not dataset.label_column:
        yield {"label_column": table.header}


def _propose_classes(dataset: Folder, manifest: Manifest) -> list[Settings]:
    groups = [[entry.group for entry in manifest.entries if entry.label == label] for label in (0, 1)]
    if dataset.classes or not all(groups):
        return []
    if manifest.table and manifest.table.groups:  # Subjects without a recording count in the classes' names.
        rows = manifest.table.rows
        groups = [[row.group for row in rows if row.label == label] + groups[label] for label in (0, 1)]
    controls, patients = (list(dict.fromkeys(names)) for names in groups)
    return [{"controls": controls, "patients": patients}]


def _propose_subjects(dataset: Folder, manifest: Manifest) -> Iterator[Settings]:
    """Yield alternative settings that state the subjects, the most readable first.

    Path templates come first. The last is a mapping from every file to its subject, which always works.
    """
    is_stated = dataset.subject_from != "auto" or "{subject}" in str(dataset.template)
    if is_stated:
        return
    subjects = {entry.name: entry.subject for entry in manifest.entries}
    if not dataset.template:
        has_table_labels = manifest.table and manifest.table.groups
        groups = {} if has_table_labels else {entry.name: entry.group for entry in manifest.entries}
        for stated_groups in [groups, {}] if groups else [{}]:
            if templates := propose_templates(subjects, stated_groups):
                yield {"files": templates[0] if len(templates) == 1 else templates}
    yield {"subject_from": "stem"}
    yield {"subject_from": "folder"}
    yield {"subject_from": subjects}


def _propose_signal_settings(dataset: Folder, inspection: Inspection) -> Settings:
    """Propose ``data.channels``, ``data.sfreq`` and ``data.unit`` where szdl had to assume their values."""
    codes = {as_notice(note).code for note in inspection.notes}
    readable = [finding for finding in inspection.findings if not finding.error]
    settings: Settings = {}
    if codes & {"channels_not_shared", "rates_differ"}:
        sources = sorted(dataset.sources(), key=lambda source: (source.subject, source.name))
        if "rates_differ" in codes:
            settings["sfreq"] = float(dataset.sfreq(sources))
        if "channels_not_shared" in codes:
            montages = [channels for channels, _ in dataset.read_montages(sources).values()]
            if shared := find_common_channels(montages):
                settings["channels"] = sort_front_to_back(shared)
    assume_microvolts = [
        any(as_notice(flag).code == "unit_assumed" for flag in finding.flags) for finding in readable
    ]
    if readable and all(assume_microvolts):
        settings["unit"] = "uV"
    return settings


def _locate_table(dataset: Folder, labels: str, folder: Path | None) -> str:
    """Write a table's path relative to the study's folder, if that is possible and unambiguous."""
    root = dataset.resolve_root().absolute()
    root = root.parent if root.is_file() else root
    path = Path(labels).expanduser()
    path = path.absolute() if path.exists() else root / path
    if path.is_relative_to(root) and not (folder and (folder / path.relative_to(root)).exists()):
        return path.relative_to(root).as_posix()
    return path.as_posix()


def _list_bids_tasks(dataset: Folder, manifest: Manifest) -> list[str]:
    names = [entry.name for entry in manifest.entries] if dataset.name == "bids" else []
    return sorted({parse_bids_entity(Path(name), "task") for name in names})


def _format_notice(notice: Notice) -> str:
    return f"{'WARNING' if notice.severity == 'warning' else 'Assumed'}: {notice}"


def _wrap_comment(text: str, indent: str) -> list[str]:
    printable = "".join(character if character.isprintable() else " " for character in text)
    lines = textwrap.wrap(printable, _WIDTH, break_long_words=False, break_on_hyphens=False)
    return [f"{indent}# {line}" for line in lines]


def _format_setting(key: str, value: Any) -> list[str]:
    """Write one setting as indented lines. Lists get brackets, and mappings get one line per key."""
    style = None if isinstance(value, list) and key != "files" else False
    text = yaml.safe_dump(
        {key: value}, default_flow_style=style, allow_unicode=True, sort_keys=False, width=2**16
    )
    return [f"  {line}" for line in text.splitlines()]
