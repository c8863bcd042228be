"""The search for biomarkers in a run's cohort: measure each subject, test each measure, and store both."""

from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.data.readers.text import parse_number
from szdl.design.columns import read_as_text
from szdl.errors import SzdlError, format_list, require_choice
from szdl.evaluation.biomarkers.contrasts import list_subjects, make_contrasts
from szdl.evaluation.biomarkers.measures import FEATURES, Measurements, choose_bands, measure_subjects
from szdl.evaluation.biomarkers.paper_features import PAPER_FEATURES, measure_paper_features
from szdl.evaluation.biomarkers.results import Biomarkers, name_contrast, name_value_column, write_biomarkers
from szdl.evaluation.biomarkers.statistics import ALPHA, MIN_PERMUTATIONS, Contrast, compare_measures
from szdl.evaluation.runs.results import SIMULATED_NOTICE
from szdl.evaluation.runs.run import Run
from szdl.notices import Notice

DEFAULT_PERMUTATIONS = 999
# With fewer independent subjects than this, even a complete separation rarely survives the correction.
_MIN_SPLIT_GROUPS = 8


def find_biomarkers(
    run: Run,
    permutations: int = DEFAULT_PERMUTATIONS,
    papers: bool | str | Sequence[str] = False,
    data_root: str | None = None,
) -> Biomarkers:
    """Test which measures of the EEG differ between a run's groups, and write the results to its folder.

    Args:
        run: A finished run. Only its data and design are used, and not its model.
        permutations: The number of permutations.
        papers: The keys of ``PAPER_FEATURES`` to test as well, or True for all four.
        data_root: The folder that now holds the run's data, if they have moved.

    Returns:
        The results.
    """
    if isinstance(permutations, bool) or not isinstance(permutations, Integral):
        raise SzdlError(f"The number of permutations must be an integer, but it is {permutations!r}.")
    if permutations < MIN_PERMUTATIONS:
        raise SzdlError(
            f"With {permutations} permutations, no p-value can reach {ALPHA}. "
            f"Use {MIN_PERMUTATIONS} or more; the default is {DEFAULT_PERMUTATIONS}."
        )
    paper_names = _list_papers(papers)
    is_simulated = run.metrics["simulated"]  # This refuses an unfinished run before any data are read.
    cohort = run.cohort(data_root)
    notices = [SIMULATED_NOTICE] if is_simulated else []
    return analyse_cohort(cohort, run.folder, int(permutations), paper_names, run.record["seed"], notices)


def analyse_cohort(
    cohort: Cohort,
    folder: Path,
    n_permutations: int,
    papers: Sequence[str] = (),
    seed: int = 0,
    notices: Sequence[Notice] = (),
) -> Biomarkers:
    """Measure and test a cohort, and write the results.

    Args:
        cohort: The data, with their design.
        folder: Where to write the results.
        n_permutations: The number of permutations.
        papers: The keys of ``PAPER_FEATURES`` to test as well.
        seed: The seed of the permutations.
        notices: Further notices to store.

    Returns:
        The results.
    """
    contrasts = make_contrasts(cohort)
    parts = [measure_subjects(cohort), *(measure_paper_features(cohort, name) for name in papers)]
    measurements = parts[0]
    if papers:
        measurements = Measurements(
            pl.concat(part.names for part in parts), np.hstack([part.values for part in parts])
        )
    table = tabulate_effects(measurements, contrasts, n_permutations, seed)

    design = cohort.design
    n_untested = len(contrasts) * len(measurements.names) - len(table)
    all_notices = [
        *notices,
        *_review_design(cohort, contrasts, seed),
        *_review_results(table, contrasts, n_untested),
    ]
    record: dict[str, Any] = {
        "has_groups": cohort.target.has_groups,
        "names": list(cohort.target.names),
        "contrasts": {name_contrast(names): list(names) for names in contrasts},
        "n_subjects": len(set().union(*(contrast.rows.tolist() for contrast in contrasts.values()))),
        "n_tests": len(table),
        "n_permutations": n_permutations,
        "channels": list(cohort.channels),
        "bands": {name: list(map(float, edges)) for name, edges in choose_bands(cohort).items()},
        "segment_seconds": cohort.signals.shape[-1] / cohort.sfreq,
        "features": measurements.names["feature"].unique(maintain_order=True).to_list(),
        "within_sites": any(contrast.sites.any() for contrast in contrasts.values()),
        "adjusted": design.adjusted.columns,
        "has_relatives": bool(design.linked),
        "excluded": sorted({subject for subjects in design.incomplete.values() for subject in subjects}),
        "notices": [notice.to_dict() for notice in all_notices],
    }
    return write_biomarkers(folder, record, table, _tabulate_values(cohort, measurements))


def tabulate_effects(
    measurements: Measurements, contrasts: dict[tuple[str, ...], Contrast], n_permutations: int, seed: int
) -> pl.DataFrame:
    """Test each measure in each contrast.

    Args:
        measurements: The subjects' values.
        contrasts: The result of ``make_contrasts``.
        n_permutations: The number of permutations.
        seed: The seed of the permutations.

    Returns:
        The content of biomarkers.csv, sorted by the p-value and then by the size of the effect.
    """
    family_of_feature = {name: int(feature.is_pairwise) for name, feature in FEATURES.items()}
    # The papers' features are a third family.
    families = measurements.names["feature"].replace_strict(family_of_feature, default=2).to_numpy()
    results = compare_measures(measurements.values, list(contrasts.values()), n_permutations, seed, families)
    tables = [
        measurements.names.with_columns(
            effect=effects.effect.round(4),
            low=effects.low.round(4),
            high=effects.high.round(4),
            p_corrected=effects.p_corrected,
            contrast=pl.lit(name_contrast(names)),
            n_subjects=np.nan_to_num(effects.n_subjects).astype(int),
        ).filter(pl.col("p_corrected").is_not_nan())
        for names, effects in zip(contrasts, results, strict=True)
    ]
    if not any(map(len, tables)):
        raise SzdlError(
            "No biomarker can be tested. Either there are too few subjects, or the sites and the covariates "
            "in design.adjust determine the target, as when each site has only one group. Use a run in which "
            "subjects of the same site, and with similar covariates, differ in the target."
        )
    return pl.concat(tables).sort("p_corrected", -pl.col("effect").abs(), maintain_order=True)


def _list_papers(papers: bool | str | Sequence[str] | None) -> list[str]:
    """Turn the argument ``papers`` into a list of distinct keys of ``PAPER_FEATURES``."""
    if papers is True:
        return list(PAPER_FEATURES)
    names = list(papers) if isinstance(papers, list | tuple | set) else [papers] if papers else []
    for name in names:
        require_choice("papers", name, list(PAPER_FEATURES))
    return [name for name in PAPER_FEATURES if name in names]


def _tabulate_values(cohort: Cohort, measurements: Measurements) -> pl.DataFrame:
    """Make biomarker_values.csv, with a row per subject."""
    subjects, target = list_subjects(cohort), cohort.target
    labels = subjects["label"].to_numpy()
    description = pl.DataFrame(
        {
            "subject": subjects["subject"],
            "label": np.array(target.names)[labels] if target.has_groups else labels,
        }
    )
    columns = [name_value_column(*names) for names in measurements.names.rows()]
    return description.hstack(pl.from_numpy(measurements.values, columns, orient="row").fill_nan(None))


def _review_design(cohort: Cohort, contrasts: dict[tuple[str, ...], Contrast], seed: int) -> list[Notice]:
    """Return notices on what limits the tests, such as few subjects or an unadjusted difference in age."""
    notices = []
    for column, subjects in cohort.design.incomplete.items():
        text = f"The tests exclude {format_list(subjects)}, whose {column} is missing."
        notices.append(Notice("biomarker_subjects_excluded", "info", text, subjects, [column]))
    if cohort.preprocessing and cohort.preprocessing.scale:
        text = (
            "This run rescales the signals (data.scale), so absolute power is that of the rescaled signals."
        )
        notices.append(Notice("biomarker_rescaled_signals", "warning", text))
    n_independent = min(contrast.split_groups.max() + 1 for contrast in contrasts.values())
    if n_independent < _MIN_SPLIT_GROUPS:
        text = (
            f"A comparison has only {n_independent} independent subjects or split groups. Its tests have "
            "little power, and its confidence intervals are unreliable."
        )
        notices.append(Notice("biomarker_few_subjects", "warning", text))
    for column in _find_unadjusted_differences(cohort, list(contrasts.values()), seed):
        text = (
            f"The target is associated with {column}, which these tests do not adjust for. A biomarker may "
            f"reflect {column} instead. Add it to design.adjust, and train again."
        )
        notices.append(Notice("biomarker_unadjusted_covariate", "warning", text, columns=[column]))
    return notices


def _find_unadjusted_differences(cohort: Cohort, contrasts: list[Contrast], seed: int) -> list[str]:
    """Return which of ``age`` and ``sex`` are associated with the target but not adjusted for.

    The association is tested like a biomarker, within sites and with the design's other covariates.
    """
    subjects = list_subjects(cohort)
    accounted_for = {name.casefold() for name in [*cohort.design.adjusted.columns, cohort.study.target or ""]}
    columns: dict[str, np.ndarray] = {}
    for name in ("age", "sex"):
        if name in subjects.columns and name not in accounted_for:
            cells = read_as_text(subjects, name)
            if name == "sex":
                columns[name] = (cells.rank("dense") == 1).cast(pl.Float64).to_numpy()
            else:
                columns[name] = np.array([cell and parse_number(cell) for cell in cells], float)
    if not columns:
        return []
    results = compare_measures(np.column_stack(list(columns.values())), contrasts, DEFAULT_PERMUTATIONS, seed)
    differs = np.any([effects.p_corrected <= ALPHA for effects in results], axis=0)
    return [name for name, is_different in zip(columns, differs, strict=True) if is_different]


def _review_results(
    table: pl.DataFrame, contrasts: dict[tuple[str, ...], Contrast], n_untested: int
) -> list[Notice]:
    """Report what could not be tested, so that it is not mistaken for the absence of a difference."""
    notices = []
    tested = set(table["contrast"].unique())
    if untested := [name for name in map(name_contrast, contrasts) if name not in tested]:
        text = (
            f"These comparisons could not be made, because the groups have too few subjects at the same site "
            f"and with similar covariates: {format_list(untested)}."
        )
        notices.append(Notice("biomarker_contrast_untested", "warning", text))
    if n_untested:
        text = (
            f"{n_untested} of {n_untested + len(table)} tests were skipped, because the measure is constant "
            "or too few subjects have a value, as at a flat channel or one without an alpha peak."
        )
        notices.append(Notice("biomarker_measures_untested", "info", text))
    return notices
