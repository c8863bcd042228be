"""The comparisons that a study's design calls for."""

import itertools

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.design.folds import encode_as_integers
from szdl.evaluation.biomarkers.statistics import Contrast

# With this many subjects per numeric covariate, the tests are also adjusted for the covariates' squares.
_SUBJECTS_PER_QUADRATIC_TERM = 15


def list_subjects(cohort: Cohort) -> pl.DataFrame:
    """Return the first row of each subject in the cohort's table, sorted by ID like the design."""
    return cohort.table.unique("subject", keep="first").sort("subject")


def make_contrasts(cohort: Cohort) -> dict[tuple[str, ...], Contrast]:
    """Make a contrast for each pair of groups, or the one for a numeric target.

    Subjects are compared within their site and their adjusted categories, as for the primary metric.
    Subjects who lack an adjusted covariate are excluded.

    Args:
        cohort: The data, with their design.

    Returns:
        The contrasts. A key is the names of the reference group and of the other, or the target's name.
    """
    design, target = cohort.design, cohort.target
    labels = list_subjects(cohort)["label"].to_numpy()
    is_complete = ~design.people["subject"].is_in([*itertools.chain(*design.incomplete.values())]).to_numpy()
    if not target.has_groups:
        return {target.names: _make_contrast(cohort, np.flatnonzero(is_complete), labels)}
    contrasts: dict[tuple[str, ...], Contrast] = {}
    for reference, other in itertools.combinations(range(target.width), 2):
        if all((labels[is_complete] == label).any() for label in (reference, other)):
            rows = np.flatnonzero(is_complete & np.isin(labels, [reference, other]))
            names = target.names[reference], target.names[other]
            contrasts[names] = _make_contrast(cohort, rows, (labels == other).astype(int))
    return contrasts


def _make_contrast(cohort: Cohort, rows: np.ndarray, target: np.ndarray) -> Contrast:
    """Make the contrast among the subjects with the indices ``rows``. ``target`` covers all subjects."""
    design, subjects = cohort.design, list_subjects(cohort)[rows]
    strata = design.make_strata(subjects["subject"])
    sites = encode_as_integers(design.get_sites(subjects["subject"]))
    stratum_index = strata.index
    if "role" in subjects.columns:  # A separate test cohort counts as another site.
        roles = encode_as_integers(subjects["role"].cast(pl.String).fill_null("").to_numpy())
        sites, stratum_index = (
            encode_as_integers(index * (roles.max() + 1) + roles) for index in (sites, stratum_index)
        )

    n_numeric = sum(column.dtype.is_float() for column in design.adjusted)
    covariates = strata.covariates[:, :n_numeric]
    if len(rows) >= _SUBJECTS_PER_QUADRATIC_TERM * n_numeric:
        covariates = np.hstack([covariates, covariates**2])
    nuisance = np.hstack([np.eye(stratum_index.max() + 1)[stratum_index], covariates])
    split_groups = encode_as_integers(design.get_split_groups(subjects["subject"]))
    return Contrast(rows, target[rows], cohort.target.has_groups, nuisance, sites, split_groups)
