"""``szdl.load``."""

import csv
import io
import logging
from collections.abc import Iterable, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

from szdl.api.columns import column_of, table_of
from szdl.api.people import people_of
from szdl.api.recordings import Given, kept_in_cache
from szdl.api.settings import Overrides, data_settings, listed
from szdl.api.surroundings import undisturbed
from szdl.data.cohort import Cohort
from szdl.data.labels._columns import Column
from szdl.data.preprocessing import Preprocessing
from szdl.data.readers import format_of, open_recording
from szdl.data.readers.base import ReadOptions
from szdl.data.store.cache import cache_entry, digest
from szdl.errors import SzdlError, format_list
from szdl.files import write_text
from szdl.jobs.build import Config
from szdl.jobs.compose import CONFIGS, composed, literal
from szdl.jobs.training import job_cohort

log = logging.getLogger(__name__)


@undisturbed()
def load(
    data: Any,
    *overrides: Overrides,
    labels: Any = None,
    subjects: Any = None,
    covariates: Any = None,
    sfreq: float | None = None,
    channels: Iterable[str] | None = None,
    unit: str | None = None,
    skip_nan: bool = False,
    **settings: Any,
) -> Cohort:
    """Read recordings into a cohort, by the rules that `szdl train` has for files.

    `BAD` annotations are left out and bad channels are rebuilt. Your objects are not changed, and changing
    them later does not change the cohort: szdl keeps a copy in its cache.

    Args:
        data: A folder; the name of a known cohort, such as `"demo"`; a list of MNE `Raw` or `Epochs`, of
            paths, or of arrays `(channel, time)` or `(trial, channel, time)`; a dict of those by subject;
            or one `Epochs` or one array `(segment, channel, time)` with everybody's segments.
        overrides: `data.*` and `design.*` settings, as on the command line.
        labels: A diagnosis or a number for each recording or segment: a list, an array, a pandas or polars
            column, a dict by subject, or the name of a column of `covariates`. For a folder, also its table.
        subjects: Whose each is, in the same forms. A subject is never on both sides of a split.
        covariates: A table of age, sex, site and the like, with a row for each recording or a column that
            names the subjects. By default, the `metadata` of one `Epochs`.
        sfreq: The rate of arrays, in hertz. To resample, use `"data.sfreq=128"`.
        channels: The names of an array's rows. Of recordings that name their own, the channels to use.
        unit: `"V"`, `"mV"` or `"uV"`. Without it, the size of an array's numbers tells volts from microvolts.
        skip_nan: Leave out the times that hold NaN, in place of refusing them.
        settings: `data.*` settings as keywords, such as `segment_seconds=2` or `highpass=1`.

    Returns:
        The cohort: `signals` in microvolts, `(segment, channel, time)`, and a `table` with a row for each.

    Raises:
        SzdlError: If shapes or lengths are wrong, a value is NaN, or a name is unknown.
    """
    words = listed(overrides)
    if stray := [word for word in words if not word.lstrip("+").startswith(("data.", "design."))]:
        raise SzdlError(
            f"szdl.load takes data.* and design.* settings. Pass {format_list(stray)} to szdl.train."
        )
    if channels is not None and not isinstance(channels, Iterable):
        raise SzdlError(f"channels={channels!r} must be a list of names, such as ['Fz', 'Cz'].")
    names = (
        None if channels is None else [channels] if isinstance(channels, str) else list(map(str, channels))
    )
    values = {f"data.{key}": value for key, value in settings.items()}
    if isinstance(data, str | PathLike):
        values |= _table_settings(labels, subjects, covariates) | ({"data.unit": unit} if unit else {})
        cohort = job_cohort(_of_path(data, words, values, sfreq, names))
        if sfreq and sfreq != cohort.sfreq and not (cohort.preprocessing and cohort.preprocessing.sfreq):
            raise SzdlError(
                f"These recordings are sampled at {cohort.sfreq:g} Hz, which conflicts with sfreq={sfreq}. "
                f"To resample, pass 'data.sfreq={sfreq}'."
            )
        return cohort

    given = Given.of(data, sfreq, names, unit)
    if isinstance(data, Mapping) and subjects is None:
        subjects = list(data)
    if covariates is None:
        covariates = getattr(given.rows, "metadata", None)
    designing = [word for word in words if "design." in word.partition("=")[0]]
    target = composed(designing)["design"]["target"] if designing else None
    people = people_of(len(given.rows), given.what, labels, subjects, covariates, target)
    dataset = kept_in_cache(given, people, skip_nan)
    preprocessing = Preprocessing(channels=None if given.has_arrays or dataset.columns == names else names)
    options = {"data/loaded": literal(data_settings(dataset, preprocessing))}
    if people.target:
        values["design.target"] = people.target
    cohort = job_cohort(composed(["data=loaded", *words], options, values))
    for note in [*people.notes, *getattr(cohort.dataset, "notes", [])]:
        if "read as 0 for controls and 1 for patients" not in note:
            log.warning("%s.", note[0].upper() + note[1:])
    for warning in dataset.warnings([]):
        log.warning(warning)
    return cohort


def _of_path(
    data: str | PathLike, words: list[str], values: Config, sfreq: float | None, channels: list[str] | None
) -> Config:
    root = Path(data).expanduser()
    known = sorted({path.stem for path in (CONFIGS / "data").glob("*.yaml")} - {"folder", "bids"})
    if data in known and not root.exists():
        return composed(
            [f"data={data}", *words], values=values | ({"data.channels": channels} if channels else {})
        )
    if not root.exists():
        raise SzdlError(f"{root} does not exist. Name a folder of recordings, or one of {', '.join(known)}.")
    kind = "bids" if (root / "dataset_description.json").exists() else "folder"
    stated: Config = {"data.root": str(root), "data.rate": sfreq if kind == "folder" else None}
    if channels:
        stated["data.columns" if _lacks_names(root, sfreq) else "data.channels"] = channels
    return composed(
        [f"data={kind}", *words], values=values | {k: v for k, v in stated.items() if v is not None}
    )


def _lacks_names(root: Path, sfreq: float | None) -> bool:
    for path in filter(format_of, root.rglob("*")):
        with suppress(SzdlError):
            return not open_recording(path, ReadOptions(sfreq)).named
    return True  # An array of trials cannot be opened without names.


def _table_settings(labels: Any, subjects: Any, covariates: Any) -> Config:
    """For a folder. A table that is in memory is written to the cache, and read as any other."""
    settings = {"data.subject_column": subjects} if isinstance(subjects, str) else {}
    if isinstance(labels, str) and not Path(labels).suffix and not Path(labels).exists():
        settings["data.label_column"], labels = labels, None
    if isinstance(labels, Mapping) and all(isinstance(one, str | int | float) for one in labels.values()):
        labels, subjects = list(labels.values()), list(labels)
    is_table = isinstance(labels, str | PathLike | Mapping) or hasattr(labels, "columns")
    if is_table and covariates is not None:
        raise SzdlError(
            "labels= and covariates= are both tables. Join them into one, and pass it as labels=."
        )
    table, labels = (labels, None) if is_table else (covariates, labels)
    if isinstance(table, str | PathLike) and labels is None:
        return settings | {"data.labels": str(table)}
    columns = table_of(table, "The table")
    for given, argument, key in [(subjects, "subjects=", "subject"), (labels, "labels=", "label")]:
        if given is not None and not isinstance(given, str):
            own = column_of(given, argument, [])
            header = own.header or {"subject": "subject", "label": "diagnosis"}[key]
            columns = [Column(header, header, own.cells), *(one for one in columns if one.name != header)]
            settings[f"data.{key}_column"] = header
    if not columns:
        return settings
    if len(columns) < 2 or len({len(column.cells) for column in columns}) > 1:
        raise SzdlError(
            "For a folder, labels= needs subjects= of the same length, with the names that the files have."
        )
    rows = list(zip(*([column.name, *column.cells] for column in columns), strict=True))
    path, text = cache_entry("cohorts", f"table-{digest(rows)}") / "table.csv", io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    write_text(path, text.getvalue())
    return settings | {"data.labels": str(path)}
