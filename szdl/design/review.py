"""Checks, before any training, of whether the design allows the test subjects to be scored."""

from dataclasses import replace

import numpy as np
import polars as pl

from szdl.design.design import UNKNOWN_SITE, Design
from szdl.errors import SzdlError, format_list
from szdl.notices import Notice

_MIN_SUBJECTS_FOR_ADJUSTED_SCORE = 4


def review_design(design: Design, tested: pl.DataFrame) -> list[Notice]:
    """Find the sites and covariates that limit which subjects can be compared.

    Args:
        design: The cohort's design.
        tested: The rows of the cohort's table that are tested, with the columns ``subject`` and ``label``.

    Returns:
        A warning for each limit.

    Raises:
        SzdlError: If adjusting for the covariates leaves nothing to score.
    """
    subjects = tested.select("subject", "label").unique("subject", keep="first").sort("subject")
    notices = _review_sites(design, subjects)
    for column, lacking in design.incomplete.items():
        text = (
            f"{column} is missing for {len(lacking)} of {len(design.people)} subjects "
            f"({format_list(lacking, 10)}). They are used for training and get predictions, "
            "but are excluded from the adjusted score."
        )
        notices.append(Notice("missing_covariate", "warning", text, subjects=lacking, columns=[column]))
        subjects = subjects.filter(~pl.col("subject").is_in(lacking))
    if design.adjusted.width:
        _require_scorable(design, subjects)
    return notices


def _review_sites(design: Design, subjects: pl.DataFrame) -> list[Notice]:
    """Warn of sites whose subjects all have the same diagnosis, and of subjects without a site."""
    subjects = subjects.with_columns(site=design.get_sites(subjects["subject"]))
    n_groups_by_site = dict(subjects.group_by("site").agg(pl.n_unique("label")).sort("site").rows())
    single_group_sites = [site for site, n_groups in n_groups_by_site.items() if n_groups < 2]

    notices = []
    if single_group_sites and len(n_groups_by_site) > 1:
        names = format_list(single_group_sites, 8)
        if len(single_group_sites) == len(n_groups_by_site):
            text = (
                f"Site and diagnosis are completely confounded: each site ({names}) has one group only. "
                "No score can separate the two, so this run has no primary metric, and its other metrics "
                "may reflect the site alone."
            )
            notices.append(Notice("site_confounded", "warning", text))
        else:
            text = (
                f"The site {names} has one group only. The primary metric compares subjects within sites, "
                "so these subjects do not contribute to it."
            )
            affected = subjects.filter(pl.col("site").is_in(single_group_sites))["subject"]
            notices.append(Notice("single_group_site", "warning", text, subjects=affected))
    if without_site := subjects.filter(site=UNKNOWN_SITE)["subject"].to_list():
        text = (
            f"The site is blank for {len(without_site)} subjects ({format_list(without_site)}). "
            "They are treated as one site."
        )
        notices.append(Notice("blank_site", "warning", text, subjects=without_site))
    return notices


def _require_scorable(design: Design, subjects: pl.DataFrame) -> None:
    """Raise an error if too few subjects have the adjusted covariates, or if these determine the label."""
    names = " and ".join(design.adjusted.columns)
    if len(subjects) < _MIN_SUBJECTS_FOR_ADJUSTED_SCORE:
        cause = f"{names} is known for only {len(subjects)} test subjects"
    elif _covariates_determine_labels(design, subjects):
        predicted = "diagnosis" if design.target.has_groups else "target"
        cause = f"{names} alone{design.without_strata(sites=True).qualifier} determines the {predicted}"
    else:
        return
    raise SzdlError(
        f"design.adjust leaves nothing to score: {cause}, so there are no subjects with similar values "
        "to compare. Remove it from design.adjust."
    )


def _covariates_determine_labels(design: Design, subjects: pl.DataFrame) -> bool:
    """Whether the labels can be predicted perfectly from the sites and the adjusted covariates.

    This is so if a linear model fits the labels exactly, or if a threshold on one numeric covariate separates
    the groups within each stratum.
    """
    strata = design.make_strata(subjects["subject"])
    labels = subjects["label"].to_numpy()
    inputs = np.hstack([np.eye(strata.index.max() + 1)[strata.index], strata.covariates])
    if np.allclose(inputs @ np.linalg.lstsq(inputs, labels)[0], labels, atol=1e-6 * np.ptp(labels)):
        return True
    if not design.target.has_groups:
        return False

    unadjusted = replace(strata, covariates=strata.covariates[:, :0])
    weights = np.ones((1, len(labels)))
    for covariate in strata.covariates.T:
        aucs = [
            unadjusted.compute_auc(labels == label, covariate, weights)[0]
            for label in (labels.min(), labels.max())
        ]
        if all(auc in (0, 1) for auc in aucs):
            return True
    return False
