"""One permutation test over all suspects, and what a model's predictions owe to one of them."""

from collections.abc import Sequence

import numpy as np

from szdl.evaluation.audit.suspects import Suspect

ALPHA = 0.05
_PERMUTATIONS = 1999
_CALIPER = 0.25


def ranks(values: np.ndarray) -> np.ndarray:
    """From 1, along the last axis; ties share their mean."""
    ordered = np.sort(values, -1).reshape(-1, values.shape[-1])
    found = [
        (np.searchsorted(own, row, "left") + np.searchsorted(own, row, "right") + 1) / 2
        for own, row in zip(ordered, values.reshape(ordered.shape), strict=True)
    ]
    return np.reshape(found, values.shape)


def auc(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The chance that a patient's value is above a control's, along the last axis."""
    patients, controls = labels.sum(-1), (1 - labels).sum(-1)
    return ((ranks(values) * labels).sum(-1) - patients * (patients + 1) / 2) / (patients * controls)


def permuted(strata: np.ndarray, count: int, seed: int = 0) -> np.ndarray:
    """``(count, subject)``: orders of the subjects in which each takes the place of one of their stratum."""
    random, orders = np.random.default_rng(seed), np.empty((count, len(strata)), int)
    for stratum in np.unique(strata):
        members = np.flatnonzero(strata == stratum)
        orders[:, members] = random.permuted(np.tile(members, (count, 1)), axis=1)
    return orders


def _design(suspect: Suspect, strata: np.ndarray) -> np.ndarray:
    """``(subject, column)``: ranks or indicators, centred within each stratum, and zero where missing."""
    known = suspect.known if suspect.features is None else np.ones(len(strata), bool)
    if suspect.features is not None:
        columns = ranks(suspect.features.T).T
    elif suspect.numeric:
        columns = ranks(suspect.values[known])[:, None]
    else:
        columns = (suspect.values[known][:, None] == np.unique(suspect.values[known])).astype(float)
    for stratum in np.unique(strata[known]):
        columns[strata[known] == stratum] -= columns[strata[known] == stratum].mean(0)
    design = np.zeros((len(known), columns.shape[1]))
    design[known] = columns
    return design


def _basis(suspect: Suspect, strata: np.ndarray) -> np.ndarray:
    """Columns onto which the labels are projected: least squares, or a ridge for many features."""
    vectors, sizes, _ = np.linalg.svd(_design(suspect, strata), full_matrices=False)
    vectors, sizes = vectors[:, sizes > 1e-8], sizes[sizes > 1e-8]
    if suspect.features is None or not len(sizes):
        return vectors
    return vectors * np.sqrt(sizes**2 / (sizes**2 + np.mean(sizes**2)))


def testable(suspect: Suspect, labels: np.ndarray, strata: np.ndarray) -> bool:
    """Whether it is known in both groups, and varies within a stratum."""
    both = np.bincount(labels[suspect.known], minlength=2).min() >= 2
    return bool(both and np.abs(_design(suspect, strata)).max() > 1e-8)


def corrected_p(suspects: Sequence[Suspect], labels: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """For each, the share of shuffles in which any of them tells the groups apart as well.

    This is Westfall and Young's maximum statistic, so it is exact, and related measures cost little power.
    The chi-square tails only put the statistics on one scale.
    """
    from scipy.special import chdtrc, erfc

    labellings = np.vstack([labels, labels[permuted(strata, _PERMUTATIONS)]]).astype(float)
    tails = np.ones((len(suspects), len(labellings)))
    for row, suspect in enumerate(suspects):
        basis = _basis(suspect, strata)
        fit = ((labellings @ basis) ** 2).sum(1)
        mean, deviation = fit[1:].mean(), fit[1:].std()
        if deviation < 1e-9:
            continue
        if basis.shape[1] == 1:  # The same as the next, and far quicker.
            tails[row] = erfc(np.sqrt(fit / mean / 2))
        elif suspect.features is None:
            tails[row] = chdtrc(basis.shape[1], fit * basis.shape[1] / mean)
        else:
            scores = (fit - mean) / deviation
            freedom = 8 / max(np.mean(scores[1:] ** 3), 0.1) ** 2
            tails[row] = chdtrc(freedom, np.maximum(freedom + scores * np.sqrt(2 * freedom), 0))
    return (tails.min(0, initial=1) <= tails[:, :1] * (1 + 1e-9)).mean(1)


def separation(suspect: Suspect, labels: np.ndarray, strata: np.ndarray) -> float:
    """Its own AUC, in whichever direction. Text is scored by each value's share of patients."""
    known = suspect.known
    if suspect.features is not None:
        return float(auc(suspect.values[known], labels[known]))
    design = _design(suspect, strata)[known]
    fitted = design @ np.linalg.lstsq(design, labels[known], rcond=None)[0]
    value = float(auc(fitted.round(9), labels[known]))
    return max(value, 1 - value)


def dependence(suspect: Suspect, scores: np.ndarray, labels: np.ndarray, strata: np.ndarray) -> float | None:
    """The p of the partial confounder test (Spisak 2022), whose null is: independent, given the diagnosis.

    The statistic is the R squared between the ranks of ``scores`` and the suspect. With a diagnosis of two
    values, the conditional permutation needs no model: it is a shuffle within each group. None if the
    suspect does not vary within a group, so that nothing can be tested.
    """
    known = suspect.known & np.isfinite(scores)
    own = Suspect("", "", suspect.values[known])
    cells = 2 * strata[known] + labels[known]
    if not known.any() or np.abs(_design(own, cells)).max() < 1e-8:
        return None
    orders = np.vstack([np.arange(known.sum()), permuted(cells, _PERMUTATIONS)])
    explained = ((ranks(scores[known])[orders] @ _basis(own, strata[known])) ** 2).sum(1)
    return float((explained >= explained[0] * (1 - 1e-9)).mean())


def matched(suspect: Suspect, eligible: np.ndarray, labels: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """The subjects of patient-control pairs, closest first, that agree in the suspect and in their stratum.

    Numbers agree within a quarter of their deviation within the groups. No prediction enters the choice.
    """
    order = np.random.default_rng(0).permutation(np.flatnonzero(suspect.known & eligible))
    controls, patients = (order[labels[order] == label] for label in (0, 1))
    if not len(controls) or not len(patients):
        return np.zeros(0, int)
    first, second = suspect.values[controls], suspect.values[patients]
    distances, caliper = (first[:, None] != second).astype(float), 0.0
    if suspect.numeric:
        distances = np.abs(first[:, None] - second)
        # Between quartiles, since one wild value would otherwise let everyone match.
        spread = np.mean([np.ptp(np.quantile(values, [0.25, 0.75])) for values in (first, second)]) / 1.35
        caliper = _CALIPER * spread
    rows, columns = np.nonzero((distances <= caliper) & (strata[controls][:, None] == strata[patients]))
    taken: set[int] = set()
    for pair in np.argsort(distances[rows, columns], kind="stable"):
        members = {int(controls[rows[pair]]), int(patients[columns[pair]])}
        if not members & taken:
            taken |= members
    return np.array(sorted(taken), int)
