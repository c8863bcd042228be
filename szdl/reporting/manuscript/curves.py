"""Computes the data of the manuscript's figures from a run's stored predictions and spectra."""

import numpy as np
import polars as pl

from szdl.design.intervals import Z, estimate_variance_inflation
from szdl.design.strata import compute_auc
from szdl.evaluation.runs.run import Run
from szdl.evaluation.scoring.headline import is_crossed
from szdl.evaluation.scoring.metrics import average_by_subject, compute_wilson_interval, resample_split_groups

_SUBJECTS_PER_BIN = 10
_MAX_SPECTRUM_FREQUENCY = 45


def tabulate_roc(run: Run) -> pl.DataFrame:
    """Compute the subject-level ROC curve of the patients, or of each group against the others.

    The curves of repeats are averaged at each false positive rate. The confidence band is pointwise. It
    starts from bootstrap percentiles, is widened to allow for cross-validation, and is at least as wide as
    Wilson's interval. Both of its limits are then made monotonic, like the curve.

    Args:
        run: A finished run of a classifier.

    Returns:
        The columns ``group``, ``false_positive_rate``, ``sensitivity``, ``low`` and ``high``. A group is
        absent if the test subjects do not include both its members and others.
    """
    predictions, target = run.predictions, run.design.target
    subjects = average_by_subject(predictions)
    resamples = resample_split_groups(subjects, run.design)
    weights = np.vstack([np.ones(resamples.shape[1]), resamples])
    subjects = subjects.with_columns(subject_index=pl.col("subject").rank("dense") - 1)
    tables = []
    for label in target.contrasts:
        repeats = [
            (is_positive, target.compute_class_scores(repeat, label), repeat["subject_index"].to_numpy())
            for repeat in subjects.partition_by("repeat")
            if 0 < (is_positive := target.read_predictions(repeat)[0] == label).sum() < len(repeat)
        ]
        if not repeats:
            continue
        # The curve can rise vertically at each multiple of 1 / negatives, so take a point just before it too.
        steps = np.concatenate([np.arange((~flags).sum() + 1) / (~flags).sum() for flags, _, _ in repeats])
        rates = np.unique(np.concatenate([steps, steps - 1e-9]).clip(0))
        curves = np.zeros((len(weights), len(rates)))
        for flags, scores, index in repeats:
            curves += _compute_sensitivities(flags, scores, weights[:, index], rates) / len(repeats)
        estimate = curves[0].clip(0, 1)
        auc = np.mean([compute_auc(scores, flags.astype(int)) for flags, scores, _ in repeats])
        inflation = float(estimate_variance_inflation(abs(2 * auc - 1), is_crossed(predictions)))
        low, high = estimate + inflation**0.5 * (np.quantile(curves[1:], [0.025, 0.975], axis=0) - estimate)
        n_positive = len({row for flags, _, index in repeats for row in index[flags]})
        wilson = np.array([compute_wilson_interval(value, n_positive / inflation) for value in estimate])
        columns = {
            "false_positive_rate": rates,
            "sensitivity": estimate,
            "low": np.minimum.accumulate(np.minimum(low, wilson[:, 0])[::-1])[::-1].clip(0, 1),
            "high": np.maximum.accumulate(np.maximum(high, wilson[:, 1])).clip(0, 1),
        }
        from_origin = {name: np.append(0, values).round(6) for name, values in columns.items()}
        tables.append(pl.DataFrame({"group": target.names[label], **from_origin}).unique(maintain_order=True))
    return pl.concat(tables) if tables else pl.DataFrame()


def _compute_sensitivities(
    is_positive: np.ndarray, scores: np.ndarray, weights: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """Return the ROC curve's sensitivity at each false positive rate in ``rates``, ``(resample, rate)``.

    Across tied scores, the curve is interpolated linearly.
    """
    order = np.argsort(-scores)
    ends_tie = np.append(np.diff(scores[order]) != 0, True)

    def accumulate_share(is_counted: np.ndarray) -> np.ndarray:
        totals = np.cumsum((weights * is_counted)[:, order], axis=1)[:, ends_tie]
        return np.pad(totals / np.maximum(totals[:, -1:], 1), ((0, 0), (1, 0)))

    vertices = zip(accumulate_share(~is_positive), accumulate_share(is_positive), strict=True)
    return np.array([np.interp(rates, false_rates, true_rates) for false_rates, true_rates in vertices])


def tabulate_calibration(run: Run) -> pl.DataFrame:
    """Compute a calibration curve: observed against predicted values, in bins of about equal size.

    Args:
        run: A finished run.

    Returns:
        The columns ``group``, ``predicted``, ``observed``, ``low``, ``high`` and ``subjects``. The interval
        is Wilson's for a proportion, and the normal one for the mean of a regression target.
    """
    target, subjects = run.design.target, average_by_subject(run.predictions)
    labels, outputs = target.read_predictions(subjects)
    ids = subjects["subject"].to_numpy()
    n_bins = int(np.clip(len(set(ids)) // _SUBJECTS_PER_BIN, 2, 10))
    series = {target.names[0]: (outputs, labels)}
    if target.has_groups:
        series = {
            target.names[label]: (target.compute_class_scores(subjects, label), (labels == label) * 1.0)
            for label in target.contrasts
        }
    rows = []
    for name, (predicted, observed) in series.items():
        bins = np.searchsorted(np.quantile(predicted, np.arange(1, n_bins) / n_bins), predicted)
        for in_bin in (bins == index for index in np.unique(bins)):
            size = in_bin.mean() * len(set(ids))  # A subject counts once, however many repeats test them.
            mean = observed[in_bin].mean()
            if target.has_groups:
                low, high = compute_wilson_interval(mean, size)
            else:
                half_width = Z * observed[in_bin].std() / np.sqrt(max(size - 1, 1))
                low, high = mean - half_width, mean + half_width
            rows.append([name, *map(float, (predicted[in_bin].mean(), mean, low, high, round(size, 3)))])
    return pl.DataFrame(rows, ["group", "predicted", "observed", "low", "high", "subjects"], orient="row")


def tabulate_predicted_values(run: Run) -> pl.DataFrame:
    """List each test subject's observed value and mean prediction in a regression, without their IDs."""
    subjects = average_by_subject(run.predictions).group_by("subject").mean()
    return subjects.select(observed="label", predicted="prediction").sort("observed", "predicted")


def tabulate_spectra(run: Run) -> pl.DataFrame:
    """List each group's mean spectrum in dB, as ``group``, ``frequency``, ``power``, ``standard_error``."""
    overview = run.overview
    freqs = overview["spectrum_freqs"]
    is_shown = (freqs > 0) & (freqs <= _MAX_SPECTRUM_FREQUENCY) & (freqs < freqs[-1])
    spectra = zip(
        run.design.target.class_names, overview["spectrum_means"], overview["spectrum_errors"], strict=True
    )
    return pl.concat(
        pl.DataFrame({"group": name, "frequency": freqs, "power": means, "standard_error": errors}).filter(
            is_shown
        )
        for name, means, errors in spectra
    )
