"""Finding runs, and joining folds that were trained in separate jobs into one complete run."""

import os
import shutil
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import yaml

from szdl.errors import SzdlError, format_list
from szdl.evaluation.runs.crossval import require_folder_for_run
from szdl.evaluation.runs.fold_files import has_intact_model
from szdl.evaluation.runs.manifest import MANIFEST_FILE
from szdl.evaluation.runs.resuming import merge_notices
from szdl.evaluation.runs.run import Run, make_folder_name
from szdl.files import atomic_write, file_lock, write_json, write_text
from szdl.notices import Notice


def find_runs(folders: Sequence[str | Path]) -> list[list[Run]]:
    """Find all runs at or below some folders, and group them by identity.

    Args:
        folders: The folders to search. Each must hold at least one run.

    Returns:
        For each identity, the runs that have it. They are parts of one run, or copies of it.
    """
    runs_by_identity = defaultdict(list)
    for folder in map(Path, folders):
        records = sorted(path for path in folder.rglob("run.json") if ".partial-" not in str(path))
        if not records:
            raise SzdlError(f"{folder} holds no run. Name the folder that the sweep wrote to.")
        for record in records:
            run = Run(record.parent)
            runs_by_identity[run.record["identity"]].append(run)
    return list(runs_by_identity.values())


def open_runs(folders: Sequence[str | Path]) -> list[Run]:
    """Open the runs that a user names, directly or by a folder that contains them.

    Args:
        folders: Runs, or folders with runs below them. If such a folder holds both a complete run and the
            partial runs that it was joined from, only the complete run is opened.

    Returns:
        The runs, each once.
    """
    runs = []
    for folder in map(Path, folders):
        if (folder / "run.json").exists() or not any(folder.rglob("run.json")):
            runs.append(Run(folder))  # In the second case, this raises the usual error.
            continue
        for parts in find_runs([folder]):
            complete = [run for run in parts if run.is_complete]
            runs += complete[:1] or parts
    return list({run.folder.resolve(): run for run in runs}.values())


def join_runs(parts: Sequence[Run], parent: Path) -> Run:
    """Join partial runs into the run that training all folds in one job would have written.

    Args:
        parts: Runs with the same identity, which together have every fold.
        parent: The folder in which to create the joined run.

    Returns:
        The complete run. If one of ``parts`` is already complete, it is returned without copying, provided
        that it is the only part or lies within ``parent``.
    """
    for part in parts:
        # A sweep joins its own folds, but the user may want the result in another folder too.
        needs_no_copy = len(parts) == 1 or part.folder.resolve().is_relative_to(parent.resolve())
        if part.is_complete and needs_no_copy:
            if len(parts) > 1:
                _write_record(part.folder, [part, *parts])
                part = Run(part.folder, part.trusted)
            part.write_results()
            return part

    record = parts[0].record
    fold_dirs = {
        fold_dir.name: fold_dir for part in parts for fold_dir in part.finished if has_intact_model(fold_dir)
    }
    name = make_folder_name(
        record["cohort"]["name"], record["name"], record["protocol"]["name"], record["identity"]
    )
    if missing := [split for split in record["splits"] if split not in fold_dirs]:
        numbers = sorted({int(split.rpartition("fold")[2]) for split in missing})
        raise SzdlError(
            f"{name} lacks fold {format_list(numbers, 20)}. Train the missing or damaged folds with "
            "cv.fold=..., and then run szdl collect again."
        )

    folder = parent / name
    with file_lock(folder / ".lock"):
        require_folder_for_run(folder, record["identity"])
        _write_record(folder, [*parts, Run(folder)] if (folder / "run.json").exists() else parts)
        _copy_settings(parts[0].folder, folder)
        for part in parts:
            _copy_shared_files(part.folder, folder)
        intact = {fold_dir.name for fold_dir in Run(folder).finished if has_intact_model(fold_dir)}
        for split, fold_dir in fold_dirs.items():
            if split not in intact:
                with atomic_write(folder / "folds" / split) as scratch:
                    shutil.copytree(fold_dir, scratch, copy_function=_link_or_copy)
        run = Run(folder)
        run.write_results()
    return run


def _write_record(destination: Path, parts: Sequence[Run]) -> None:
    """Write the run.json of a joined run: that of the first partial run, with the notices of all of them."""
    notices: list[Notice] = []
    # The wording of the newest format wins.
    for part in sorted(parts, key=lambda part: "notices" in part.record):
        if "notices" in part.record or part.finished:  # An older part's notices need its predictions.
            notices = merge_notices(notices, part.job_notices)
    record = parts[0].record | {"notices": [notice.to_dict() for notice in notices]}
    write_json(destination / "run.json", record)


def _copy_settings(source: Path, destination: Path) -> None:
    """Copy overview.npz and config.yaml, which is changed to select all folds."""
    with atomic_write(destination / "overview.npz") as scratch:
        shutil.copyfile(source / "overview.npz", scratch)
    config = yaml.safe_load((source / "config.yaml").read_bytes())
    if "cv" in config:
        config["cv"]["fold"] = None
        config["output_dir"] = str(destination)
    write_text(destination / "config.yaml", yaml.safe_dump(config, sort_keys=False))


def _copy_shared_files(source: Path, destination: Path) -> None:
    """Copy a partial run's manifest.csv, if it has one, and the files that its fold models share."""
    for file in [*source.glob(MANIFEST_FILE), *source.glob("shared/[!.]*")]:
        if not (destination / file.relative_to(source)).exists():
            with atomic_write(destination / file.relative_to(source)) as scratch:
                _link_or_copy(str(file), str(scratch))


def _link_or_copy(source: str, destination: str) -> None:
    """Make a hard link if the file system allows it, since saved networks are large and never change."""
    try:
        os.link(source, destination)
    except OSError:
        shutil.copyfile(source, destination)
