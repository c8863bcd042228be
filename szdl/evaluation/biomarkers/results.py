"""The stored results of a search for biomarkers, and their description in words."""

import csv
import io
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from szdl.data.store.spreadsheet import write_csv
from szdl.errors import SzdlError, first_line
from szdl.evaluation.biomarkers.measures import (
    ALL_CHANNELS,
    ALPHA_PEAK_RANGE,
    FEATURES,
    SLOPE_RANGE,
)
from szdl.evaluation.biomarkers.paper_features import PAPER_FEATURES
from szdl.evaluation.biomarkers.statistics import ALPHA
from szdl.files import file_lock, read_json, write_json
from szdl.notices import Notice

TABLE_FILE = "biomarkers.csv"
VALUES_FILE = "biomarker_values.csv"
RECORD_FILE = "biomarkers.json"
LEAKAGE_CAUTION = (
    "These results describe the whole cohort, including every test subject. Choosing features, channels or "
    "bands by them and retraining on the same subjects would be data leakage, and would inflate the score."
)
# The columns that the rows of one finding share. They differ only in the channel.
FINDING_COLUMNS = ["contrast", "feature", "band"]

_ALL_FEATURES = FEATURES | PAPER_FEATURES
_MAX_SENTENCES = 20
_MAX_NAMED_CHANNELS = 6
_PAPER_DESCRIPTIONS = {
    "l1": "the l1 norms of wavelet sub-bands",
    "slbp": "histograms of symmetrically weighted local binary patterns",
    "lcp": "local configuration patterns of spectrograms",
    "entropy": "multiscale sample entropy after multivariate variational mode decomposition",
}


@dataclass(repr=False)
class Biomarkers:
    """Which measures of the EEG differ between the groups, or are associated with a numeric target.

    Printing it states the significant ones.

    Attributes:
        folder: The run's folder, which holds the files.
        record: The content of biomarkers.json: what was tested, and how.
        table: The content of biomarkers.csv, with a row per test and the most significant first.
    """

    folder: Path
    record: dict[str, Any]
    table: pl.DataFrame = field(compare=False)

    @property
    def significant(self) -> pl.DataFrame:
        """The rows of `table` whose corrected p-value is at most 0.05."""
        return self.table.filter(pl.col("p_corrected") <= ALPHA)

    @cached_property
    def values(self) -> pl.DataFrame:
        """The content of biomarker_values.csv: `subject`, `label`, and a column for each measure."""
        return self.read_values()

    @property
    def n_permutations(self) -> int:
        """The number of permutations."""
        return self.record["n_permutations"]

    @property
    def effect_name(self) -> str:
        """The name of the standardised effect."""
        return "Hedges' g" if self.record["has_groups"] else "partial r"

    @property
    def notices(self) -> list[Notice]:
        """What limits the tests or their interpretation."""
        return [Notice.from_dict(fields) for fields in self.record["notices"]]

    @property
    def sentences(self) -> list[str]:
        """A summary, followed by a sentence for each significant feature, band and direction."""
        record, significant = self.record, self.significant
        relation = "differed significantly between the groups"
        if not record["has_groups"]:
            verb = "were" if len(significant) > 1 else "was"
            relation = f"{verb} significantly associated with {record['names'][0]}"
        n_contrasts = len(record["contrasts"])
        pairs = f", counting each of the {n_contrasts} pairs of groups" if n_contrasts > 1 else ""
        summary = (
            f"Of {record['n_tests']} measures in {record['n_subjects']} subjects{pairs}, "
            f"{len(significant) or 'none'} {relation} after correction for multiple comparisons."
        )
        if significant.is_empty():
            return [f"{summary} That does not rule out effects that are too small for this sample to show."]
        findings = significant.with_columns(is_higher=pl.col("effect") > 0).partition_by(
            [*FINDING_COLUMNS, "is_higher"]
        )
        sentences = [summary, *map(self._describe_finding, findings[:_MAX_SENTENCES])]
        if n_omitted := sum(map(len, findings[_MAX_SENTENCES:])):
            sentences.append(f"The remaining significant results ({n_omitted}) are listed in {TABLE_FILE}.")
        return sentences

    @property
    def method(self) -> str:
        """A paragraph that states how the measures were computed and tested."""
        return " ".join([*_describe_measures(self.record), *_describe_tests(self.record)])

    def select_leading(self, count: int, *, significant: bool = False) -> pl.DataFrame:
        """Select the most significant results, with only the best channel of each contrast, feature and band.

        Args:
            count: The largest number of rows.
            significant: Whether to select only significant results.

        Returns:
            Rows of `table`.
        """
        table = self.significant if significant else self.table
        return table.unique(FINDING_COLUMNS, keep="first", maintain_order=True).head(count)

    def read_values(self, columns: list[str] | None = None) -> pl.DataFrame:
        """Read each subject's values.

        Args:
            columns: The measures to read, as `name_value_column` names them. The default is all.

        Returns:
            The columns `subject` and `label`, followed by the measures.
        """
        label_type = pl.String if self.record["has_groups"] else pl.Float64
        text_types = {"subject": pl.String, "label": label_type}
        return _read_table(self.folder / VALUES_FILE, text_types, columns and [*text_types, *columns])

    def _describe_finding(self, rows: pl.DataFrame) -> str:
        """Describe the significant channels of one feature, band and direction."""
        best = rows.row(0, named=True)
        title = name_measure(best["feature"], best["band"])
        names = self.record["contrasts"][best["contrast"]]
        if self.record["has_groups"]:
            relation = f"was {'higher' if best['is_higher'] else 'lower'} in {names[1]} than in {names[0]}"
        else:
            relation = f"{'increased' if best['is_higher'] else 'decreased'} with {names[0]}"

        kind = "channel pairs" if is_pairwise(best["feature"]) else "channels"
        channels = [channel for channel in rows["channel"] if channel != ALL_CHANNELS]
        locations = []
        if channels:
            is_short = len(channels) <= _MAX_NAMED_CHANNELS
            locations.append(f"at {_join(channels)}" if is_short else f"at {len(channels)} {kind}")
        if len(channels) < len(rows):
            locations.append(f"on average over all {kind}")
        strongest = "the average" if best["channel"] == ALL_CHANNELS else best["channel"]
        lead = f"most clearly for {strongest}: " if len(rows) > 1 else ""
        return (
            f"{title[0].upper()}{title[1:]} {relation} {', and '.join(locations)} ({lead}"
            f"{self.effect_name} = {best['effect']:.2f}, 95 % CI {best['low']:.2f} to {best['high']:.2f}, "
            f"corrected p = {best['p_corrected']:.3g})."
        )

    def __str__(self) -> str:
        warnings = [notice for notice in self.notices if notice.severity == "warning"]
        return "\n".join([*self.sentences, *warnings, LEAKAGE_CAUTION])

    def __repr__(self) -> str:
        return str(self)


def name_contrast(names: tuple[str, ...]) -> str:
    """Name a contrast in biomarkers.csv: ``patients - controls``, or the name of a numeric target."""
    return " - ".join(reversed(names))


def name_value_column(feature: str, channel: str, band: str) -> str:
    """Name a measure's column in biomarker_values.csv, such as ``absolute_power:O1:alpha``."""
    return f"{feature}:{channel}:{band}"


def name_measure(feature: str, band: str) -> str:
    """Name a measure within a sentence, such as ``relative theta power``."""
    return _ALL_FEATURES[feature].title.format(band=band)


def get_unit(feature: str) -> str:
    """Return the unit of a feature's values, which may be empty."""
    return _ALL_FEATURES[feature].unit


def is_pairwise(feature: str) -> bool:
    """Tell whether a feature belongs to pairs of channels."""
    return _ALL_FEATURES[feature].is_pairwise


def write_biomarkers(
    folder: Path, record: dict[str, Any], table: pl.DataFrame, values: pl.DataFrame
) -> Biomarkers:
    """Store the results, in place of any earlier ones.

    Args:
        folder: The run's folder.
        record: The content of biomarkers.json. It is written last, and marks the other files as complete.
        table: The content of biomarkers.csv.
        values: The content of biomarker_values.csv.

    Returns:
        The results.
    """
    with file_lock(folder / ".biomarkers.lock"):
        (folder / RECORD_FILE).unlink(missing_ok=True)
        write_csv(folder / VALUES_FILE, values)
        write_csv(folder / TABLE_FILE, table)
        write_json(folder / RECORD_FILE, record)
    return Biomarkers(folder, record, table)


def read_biomarkers(folder: Path) -> Biomarkers | None:
    """Read the results in a run's folder, or return None if one of their files does not exist."""
    if not all((folder / name).exists() for name in (RECORD_FILE, TABLE_FILE, VALUES_FILE)):
        return None
    text_types: dict[str, Any] = dict.fromkeys(["feature", "channel", "band", "contrast"], pl.String)
    table = _read_table(folder / TABLE_FILE, text_types | {"n_subjects": pl.Int64})
    return Biomarkers(folder, read_json(folder / RECORD_FILE), table)


def _read_table(path: Path, types: dict[str, Any], columns: list[str] | None = None) -> pl.DataFrame:
    """Read a CSV file in which every column is a float unless ``types`` gives it another type.

    Inferring the types would turn names such as ``01`` into numbers, and is slow for thousands of columns.

    The leading apostrophe that protects a text cell from being run as a spreadsheet formula is removed.
    """
    try:
        content = path.read_bytes()
        header = next(csv.reader(io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")))
        schema = {name: types.get(name, pl.Float64) for name in header}
        positions = sorted({header.index(name) for name in columns}) if columns else None
        table = pl.read_csv(content, has_header=False, skip_rows=1, schema=schema, columns=positions)
        text_columns = [name for name, dtype in types.items() if dtype == pl.String]
        return table.with_columns(pl.col(text_columns).str.strip_prefix("'"))
    except (OSError, ValueError, StopIteration, pl.exceptions.PolarsError) as error:
        raise SzdlError(
            f"{path} is missing or damaged ({first_line(error)}). Run szdl biomarkers again."
        ) from error


def _describe_measures(record: dict[str, Any]) -> list[str]:
    """Return the sentences of the Methods paragraph that define the measures."""
    features, seconds = record["features"], record["segment_seconds"]
    bands = [f"{name} ({low:.3g} to {high:.3g} Hz)" for name, (low, high) in record["bands"].items()]
    sentences = [
        f"Each subject's power spectrum was estimated with Hann windows of {min(2, seconds):.3g} s that "
        f"overlapped by half (Welch 1967), and summed over the bands {_join(bands)}."
    ]
    edges = [edge for band_edges in record["bands"].values() for edge in band_edges]
    fit_range = f"{max(SLOPE_RANGE[0], min(edges)):.3g} to {min(SLOPE_RANGE[1], max(edges)):.3g} Hz"
    definitions = {
        "absolute_power": "absolute power in dB",
        "relative_power": "power relative to the sum of the bands",
        "topographic_power": "power relative to the median over channels",
        "theta_alpha_ratio": "the theta/alpha ratio in dB",
        "aperiodic_slope": f"the aperiodic slope (a log-log fit from {fit_range} that excluded peaks)",
        "alpha_peak_frequency": "the alpha peak frequency (the highest peak above that fit from "
        f"{ALPHA_PEAK_RANGE[0]} to {ALPHA_PEAK_RANGE[1]} Hz)",
        **_PAPER_DESCRIPTIONS,
    }
    measured = [definition for name, definition in definitions.items() if name in features]
    sentences.append(f"The measures at each channel were {_join(measured)}.")
    if "coherence" in features:
        sentences.append(
            "For each pair of channels and each band, magnitude-squared coherence, corrected for the number "
            "of windows, and the debiased squared weighted phase-lag index (Vinck et al. 2011) were computed "
            f"from non-overlapping windows of {min(1, seconds):.3g} s, using no more of a subject's signal "
            "than the median of the group that had least. The averages of the spectral and connectivity "
            "measures over all channels or pairs were tested too."
        )
    return sentences


def _describe_tests(record: dict[str, Any]) -> list[str]:
    """Return the sentences of the Methods paragraph that describe the statistical tests."""
    if not record["has_groups"]:
        predictor, effect = record["names"][0], "partial correlations"
    else:
        predictor = "the group" if len(record["names"]) == 2 else "the group, for each pair of groups"
        effect = "Hedges' g"
    adjusted = list(dict.fromkeys([*["site"] * record["within_sites"], *record["adjusted"]]))
    adjustment = f", with adjustment for {_join(adjusted)}" if adjusted else ""
    restrictions = " within sites" * record["within_sites"]
    restrictions += " that kept related subjects together" * record["has_relatives"]
    return [
        f"With one value per subject, each measure was regressed on {predictor}{adjustment}.",
        f"The family-wise error rate over all {record['n_tests']} two-sided tests was controlled at {ALPHA} "
        "by the maximum of a heteroscedasticity-robust statistic (Westfall and Young 1993; Winkler et al. "
        f"2014), with {record['n_permutations']} permutations{restrictions}.",
        "The maximum was standardised separately for measures of single channels, for those of pairs of "
        "channels, and for any further features, so that each had a similar share of the error rate.",
        f"Effects are given as {effect}, with 95 % confidence intervals that are not corrected for "
        "multiplicity.",
    ]


def _join(items: list[str]) -> str:
    """Join items as ``a, b and c``."""
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"
