"""``szdl.load``, which makes a cohort from a folder or from recordings in memory."""

import csv
import io
from collections.abc import Iterable, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

from szdl.api.columns import parse_column, parse_table, require_same_row_order
from szdl.api.process_state import preserve_process_state
from szdl.api.recordings import InputData, copy_to_cache
from szdl.api.settings import Overrides, build_data_config, parse_overrides
from szdl.api.subjects import resolve_row_metadata
from szdl.data.cohort import Cohort
from szdl.data.labels.columns import Column
from szdl.data.plausibility.signals import check_skipped_nan
from szdl.data.preprocessing import Preprocessing
from szdl.data.readers import detect_format_suffix, open_recording
from szdl.data.readers.base import ReadOptions
from szdl.data.store.cache import digest, lease_cache_entry
from szdl.errors import SzdlError, format_list
from szdl.files import write_text
from szdl.jobs.compose import CONFIGS, compose_user_config, escape_interpolations
from szdl.jobs.settings import Config
from szdl.jobs.training import load_cohort
from szdl.notices import collect_notices, notify, unique_notices


@preserve_process_state()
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
    """Read, preprocess and segment recordings, in the same way as `szdl train` does for files.

    Periods with a `BAD` annotation are excluded, and bad channels are interpolated. szdl copies the signals
    into its cache, so your objects are not modified, and modifying them later does not affect the cohort.

    Args:
        data: One of the following: a folder; the name of a built-in cohort, such as `"demo"`; a list of MNE
            `Raw` or `Epochs` objects, of paths, or of arrays `(channel, time)` or `(trial, channel, time)`;
            a dict of those by subject ID; or a single `Epochs` or array `(segment, channel, time)` with the
            segments of all subjects.
        *overrides: `data.*` and `design.*` settings, written as on the command line or as dicts.
        labels: The diagnosis or numeric target of each recording or segment. Pass a list, an array, a pandas
            or polars column, a dict by subject ID, or the name of a column of `covariates`. For a folder,
            this can also be a table of subjects, or the path of one.
        subjects: The subject ID of each recording or segment, as a list, an array, a column, or the name of
            a column of `covariates`. No subject is in both the training and the test set of a fold.
        covariates: A table of variables such as age, sex and site, with a row for each recording or a column
            of subject IDs. For a single `Epochs`, the default is its `metadata`.
        sfreq: The sampling rate of arrays, in Hz. To resample, use the override `"data.sfreq=128"`.
        channels: For arrays, the name of each channel. For recordings with channel names, those to use.
        unit: `"V"`, `"mV"` or `"uV"`. By default, volts and microvolts are told apart by the magnitude of an
            array's values.
        skip_nan: Whether to exclude the times that contain NaN, instead of raising an error. In files
            they are always excluded, as `szdl train` does, but with a warning unless this is true.
        **settings: `data.*` settings as keywords, such as `segment_seconds=2` or `highpass=1`.

    Returns:
        The cohort. Its `signals` are `(segment, channel, time)` in microvolts, its `table` has a row for
            each segment, and its `notices` say what was assumed and done.

    Raises:
        SzdlError: If a shape or length is wrong, a value is NaN, or a name is unknown.
    """
    override_list = parse_overrides(overrides)
    misplaced = [item for item in override_list if not item.lstrip("+").startswith(("data.", "design."))]
    if misplaced:
        raise SzdlError(
            f"szdl.load accepts only data.* and design.* settings. "
            f"Pass {format_list(misplaced)} to szdl.train."
        )
    channel_names = _parse_channels(channels)
    values = {f"data.{key}": value for key, value in settings.items()}
    with collect_notices():  # Within this block, no notice is logged twice.
        if isinstance(data, str | PathLike):
            values |= _build_table_settings(labels, subjects, covariates)
            if unit:
                values["data.unit"] = unit
            cohort = _load_from_disk(data, override_list, values, sfreq, channel_names)
        else:
            input_data = InputData.parse(data, sfreq, channel_names, unit)
            if isinstance(data, Mapping) and subjects is None:
                subjects = list(data)
            if covariates is None:
                covariates = getattr(input_data.rows, "metadata", None)
            cohort = _load_from_memory(
                input_data, override_list, values, labels, subjects, covariates, skip_nan
            )
        if not skip_nan:
            cohort.dataset_notices = [*cohort.dataset_notices, *check_skipped_nan(cohort.accounts)]
        _log_notices(cohort)
    return cohort


def _log_notices(cohort: Cohort) -> None:
    """Log every warning about the cohort, and what was assumed about its dataset."""
    for notice in cohort.notices:
        # In Python, 0 for controls and 1 for patients is the norm.
        is_about_dataset = notice in cohort.dataset_notices and notice.code != "zero_one_labels"
        if is_about_dataset or notice.severity == "warning":
            notify(notice)


def _parse_channels(channels: Any) -> list[str] | None:
    if channels is None:
        return None
    if not isinstance(channels, Iterable):
        raise SzdlError(f"channels={channels!r} must be a list of names, such as ['Fz', 'Cz'].")
    return [channels] if isinstance(channels, str) else [str(channel) for channel in channels]


def _load_from_memory(
    data: InputData,
    overrides: list[str],
    values: Config,
    labels: Any,
    subjects: Any,
    covariates: Any,
    skip_nan: bool,
) -> Cohort:
    """Copy the recordings into the cache, and prepare them from there like any other dataset."""
    design_overrides = [override for override in overrides if "design." in override.partition("=")[0]]
    target = compose_user_config(design_overrides)["design"]["target"] if design_overrides else None
    missing = _find_missing_codes(overrides, values)
    metadata = resolve_row_metadata(
        len(data.rows), data.row_kind, labels, subjects, covariates, target, missing
    )
    dataset, grouping_notices = copy_to_cache(data, metadata, skip_nan)
    # channels= names the rows of arrays, but selects among the channels of other recordings.
    selects_channels = not data.has_arrays and dataset.columns != data.channels
    preprocessing = Preprocessing(channels=data.channels if selects_channels else None)
    options = {"data/loaded": escape_interpolations(build_data_config(dataset, preprocessing))}
    if metadata.target:
        values = values | {"design.target": metadata.target}
    cohort = load_cohort(compose_user_config(["data=loaded", *overrides], options, values))
    cohort.dataset_notices = unique_notices([*metadata.notices, *grouping_notices, *cohort.dataset_notices])
    return cohort


def _find_missing_codes(overrides: list[str], values: Config) -> Any:
    """Return the setting ``data.missing``: the codes that stand for a missing value in the table.

    It is read separately, because the labels are parsed before the full configuration can be composed.
    """
    stated = [override for override in overrides if override.lstrip("+").startswith("data.missing")]
    if "data.missing" in values or not stated:
        return values.get("data.missing")
    return compose_user_config(["data=loaded", *stated], {"data/loaded": {"missing": None}})["data"][
        "missing"
    ]


def _load_from_disk(
    data: str | PathLike,
    overrides: list[str],
    values: Config,
    sfreq: float | None,
    channels: list[str] | None,
) -> Cohort:
    """Load a folder, or a built-in cohort by its name."""
    data_group, data_values = _choose_dataset(data, sfreq, channels)
    cohort = load_cohort(compose_user_config([f"data={data_group}", *overrides], values=values | data_values))
    was_resampled = cohort.preprocessing and cohort.preprocessing.sfreq
    if sfreq and sfreq != cohort.sfreq and not was_resampled:
        raise SzdlError(
            f"These recordings are sampled at {cohort.sfreq:g} Hz, which conflicts with sfreq={sfreq}. "
            f"To resample them, pass the override 'data.sfreq={sfreq}'."
        )
    return cohort


def _choose_dataset(
    data: str | PathLike, sfreq: float | None, channels: list[str] | None
) -> tuple[str, Config]:
    """Return the value of ``data=`` for a folder or a cohort's name, and the settings that go with it."""
    root = Path(data).expanduser()
    if not root.exists():
        built_in = sorted({path.stem for path in (CONFIGS / "data").glob("*.yaml")} - {"folder", "bids"})
        if data not in built_in:
            raise SzdlError(
                f"{root} does not exist. Pass a folder of recordings, or one of these names: "
                f"{', '.join(built_in)}."
            )
        return str(data), {"data.channels": channels} if channels else {}
    is_bids = (root / "dataset_description.json").exists()
    values: Config = {"data.root": str(root)}
    if sfreq is not None and not is_bids:
        values["data.rate"] = sfreq
    if channels:
        values["data.channels" if _has_channel_names(root, sfreq) else "data.columns"] = channels
    return "bids" if is_bids else "folder", values


def _has_channel_names(root: Path, sfreq: float | None) -> bool:
    """Check whether the first readable recording in a folder names its channels."""
    for path in filter(detect_format_suffix, root.rglob("*")):
        with suppress(SzdlError):
            return open_recording(path, ReadOptions(sfreq)).named
    return False  # An array of trials cannot be opened without channel names.


def _build_table_settings(labels: Any, subjects: Any, covariates: Any) -> Config:
    """Turn the arguments that describe a folder's subjects into ``data.labels`` and its column settings."""
    settings = {"data.subject_column": subjects} if isinstance(subjects, str) else {}
    is_column_name = isinstance(labels, str) and not Path(labels).suffix and not Path(labels).exists()
    if is_column_name:
        settings["data.label_column"] = labels
        labels = None
    if isinstance(labels, Mapping) and all(isinstance(label, str | int | float) for label in labels.values()):
        subjects = list(labels)
        labels = list(labels.values())

    table = covariates
    if isinstance(labels, str | PathLike | Mapping) or hasattr(labels, "columns"):
        if covariates is not None:
            raise SzdlError(
                "labels= and covariates= are both tables. Join them into one table, and pass it as labels=."
            )
        table, labels = labels, None
    if isinstance(table, str | PathLike) and labels is None:
        return settings | {"data.labels": str(table)}

    require_same_row_order({"labels=": labels, "subjects=": subjects, "the table": table})
    columns = parse_table(table, "The table")
    for values, argument, setting, default_header in [
        (subjects, "subjects=", "data.subject_column", "subject"),
        (labels, "labels=", "data.label_column", "diagnosis"),
    ]:
        if values is not None and not isinstance(values, str):
            parsed = parse_column(values, argument, [])
            header = parsed.header or default_header
            other_columns = [column for column in columns if column.name != header]
            columns = [Column(header, header, parsed.cells), *other_columns]
            settings[setting] = header
    if not columns:
        return settings
    if len(columns) < 2 or len({len(column.cells) for column in columns}) > 1:
        raise SzdlError(
            "For a folder, labels= cannot be matched to the files by position. Also pass subjects= of the "
            "same length, with the subject IDs that the files have."
        )
    return settings | {"data.labels": str(_write_table_to_cache(columns))}


def _write_table_to_cache(columns: list[Column]) -> Path:
    """Write a table from memory as CSV, so that it is read like any other table of subjects."""
    rows = list(zip(*([column.name, *column.cells] for column in columns), strict=True))
    # write_csv is not used because it escapes cells that look like formulas, such as negative numbers.
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    path = lease_cache_entry("cohorts", f"table-{digest(rows)}") / "table.csv"
    write_text(path, text.getvalue())
    return path
