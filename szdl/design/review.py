"""What a design cannot show, found before any training."""

from dataclasses import replace

import numpy as np
import polars as pl

from szdl.design.design import UNKNOWN_SITE, Design
from szdl.errors import SzdlError, format_list


def reviewed(design: Design, tested: pl.DataFrame) -> list[str]:
    """Warnings, or an error if a covariate leaves nothing to score. ``tested`` has subjects and labels."""
    people = tested.select("subject", "label").unique("subject", keep="first").sort("subject")
    warnings = _of_sites(design, people)
    for name, lacking in design.incomplete.items():
        warnings.append(
            f"{name} is missing for {len(lacking)} of {len(design.people)} subjects ({format_list(lacking, 10)}). "
            "They are trained on and predicted, but left out of the adjusted score."
        )
        people = people.filter(~pl.col("subject").is_in(lacking))
    if design.adjusted.width and (len(people) < 4 or _is_settled(design, people)):
        names = " and ".join(design.adjusted.columns)
        cause = f"{names} is known for only {len(people)} tested subjects"
        if len(people) >= 4:
            asked = "diagnosis" if design.target.has_groups else "target"
            cause = f"{names} alone{design.without_strata(sites=True).qualifier} gives away the {asked}"
        raise SzdlError(
            f"design.adjust leaves nothing to score: {cause}, so no subjects who are alike in it can be "
            "compared. Leave it out of design.adjust."
        )
    return warnings


def _of_sites(design: Design, people: pl.DataFrame) -> list[str]:
    sites = people.with_columns(site=design.column("site", people["subject"]))
    counts = dict(sites.group_by("site").agg(pl.n_unique("label")).sort("site").rows())
    lone = [name for name, count in counts.items() if count < 2] if len(counts) > 1 else []
    warnings = []
    if lone and len(lone) == len(counts):
        warnings.append(
            f"Site and diagnosis coincide: each site ({format_list(lone, 8)}) has one group only. "
            "No score can tell them apart, so this run has no headline, and its other figures may come from "
            "the site alone."
        )
    elif lone:
        warnings.append(
            f"The site {format_list(lone, 8)} has one group only, so the headline compares its subjects with nobody."
        )
    if unknown := sites.filter(site=UNKNOWN_SITE)["subject"].to_list():
        warnings.append(
            f"The site is blank for {len(unknown)} subjects ({format_list(unknown)}), who count as one site."
        )
    return warnings


def _is_settled(design: Design, people: pl.DataFrame) -> bool:
    """Whether the strata and the covariates, by themselves, fix every label."""
    strata, labels = design.strata(people["subject"]), people["label"].to_numpy()
    inputs = np.hstack([np.eye(strata.index.max() + 1)[strata.index], strata.covariates])
    if np.allclose(inputs @ np.linalg.lstsq(inputs, labels)[0], labels, atol=1e-6 * np.ptp(labels)):
        return True
    everyone = np.ones((1, len(labels)))
    for column in strata.covariates.T if design.target.has_groups else []:
        alone = replace(strata, covariates=strata.covariates[:, :0])
        if all(
            alone.auc(labels == own, column, everyone)[0] in (0, 1) for own in (labels.min(), labels.max())
        ):
            return True
    return False
