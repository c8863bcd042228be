"""Joining the folds of a sweep into whole runs."""

import os
import shutil
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import yaml

from szdl.errors import SzdlError, format_list
from szdl.evaluation.runs.crossval import require_own_folder
from szdl.evaluation.runs.run import Run, folder_name
from szdl.files import atomic_write, file_lock, write_text


def find_runs(folders: Sequence[str | Path]) -> list[list[Run]]:
    """The runs at or under ``folders``, in groups that belong to one configuration."""
    groups = defaultdict(list)
    for folder in map(Path, folders):
        records = sorted(path for path in folder.rglob("run.json") if ".partial-" not in str(path))
        if not records:
            raise SzdlError(f"{folder} holds no run. Name the folder that the sweep wrote to.")
        for run in (Run(path.parent) for path in records):
            groups[run.record["identity"]].append(run)
    return list(groups.values())


def runs_in(folders: Sequence[str | Path]) -> list[Run]:
    """Each of ``folders`` that is a run, and the runs under any other, without the parts of a joined one."""
    runs = []
    for folder in map(Path, folders):
        if (folder / "run.json").exists() or not any(folder.rglob("run.json")):
            runs.append(Run(folder))
            continue
        for parts in find_runs([folder]):
            runs += [run for run in parts if len(run.finished) == len(run.record["splits"])][:1] or parts
    return list({run.folder.resolve(): run for run in runs}.values())


def join(parts: Sequence[Run], parent: Path) -> Run:
    """The whole run, in the folder under ``parent`` that training it in one go would have made."""
    record = parts[0].record
    for part in parts:
        # A sweep joins its own folds, and they may be wanted elsewhere too.
        is_in_place = len(parts) == 1 or part.folder.resolve().is_relative_to(parent.resolve())
        if len(part.finished) == len(record["splits"]) and is_in_place:
            part.write_results()
            return part
    folds = {fold.name: fold for part in parts for fold in part.finished}
    name = folder_name(
        record["cohort"]["name"], record["name"], record["protocol"]["name"], record["identity"]
    )
    if missing := [split for split in record["splits"] if split not in folds]:
        numbers = sorted({int(split.rpartition("fold")[2]) for split in missing})
        raise SzdlError(
            f"{name} lacks fold {format_list(numbers, 20)}. Train those with cv.fold=..., then collect again."
        )

    folder = parent / name
    with file_lock(folder / ".lock"):
        require_own_folder(folder, record["identity"])
        for file in ("run.json", "overview.npz"):
            with atomic_write(folder / file) as scratch:
                shutil.copyfile(parts[0].folder / file, scratch)
        config = yaml.safe_load((parts[0].folder / "config.yaml").read_bytes())
        if "cv" in config:
            config["cv"]["fold"], config["output_dir"] = None, str(folder)
        write_text(folder / "config.yaml", yaml.safe_dump(config, sort_keys=False))
        for shared in (file for part in parts for file in part.folder.glob("shared/[!.]*")):
            if not (folder / "shared" / shared.name).exists():
                with atomic_write(folder / "shared" / shared.name) as scratch:
                    _link(str(shared), str(scratch))
        for split, fold in folds.items():
            if not (folder / "folds" / split / "predictions.csv").exists():
                with atomic_write(folder / "folds" / split) as scratch:
                    shutil.copytree(fold, scratch, copy_function=_link)
        run = Run(folder)
        run.write_results()
    return run


def _link(source: str, target: str) -> None:
    """Saved networks are large and never change, so they are shared where the file system allows."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
