"""The multiclass and regression estimators, compared with scikit-learn, SciPy and refitting."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

from szdl.models.estimators import ridge
from szdl.models.estimators.cfs import NumericCFS
from szdl.models.estimators.classifiers import LogitBoost, MarginSVM, ShrunkQDA
from szdl.models.estimators.components import _RegressionContrast
from szdl.models.estimators.platt import fit_multiclass_platt
from szdl.models.estimators.regressors import LeastSquares, RidgeByC
from szdl.models.estimators.univariate import SelectByCorrelation
from szdl.models.estimators.wide_logistic import WideLogistic


def table(rows, columns, groups=3):
    random, labels = np.random.default_rng(0), np.arange(rows) % groups
    values = random.standard_normal((rows, columns))
    values[:, :groups] += 3 * np.eye(groups)[labels]
    return values - values.mean(0), labels, values[:, 0] + 0.3 * random.standard_normal(rows)


@pytest.mark.parametrize("units", [np.arange(8), np.arange(8) ** 2 // 15])
def test_leaving_out_a_split_group_in_closed_form_is_fitting_without_it(units):
    values, _, numbers = table(8, 30)

    def refit(penalty):
        errors, scores = np.empty(8), np.empty(8)
        for out in (units == unit for unit in set(units)):
            model = Ridge(penalty).fit(values[~out], numbers[~out])
            errors[out] = numbers[out] - model.predict(values[out])
            scores[out] = model.predict(values[out]) - numbers[~out].mean()
        return errors @ errors, scores

    duals, scores, [penalty] = ridge._fit_leaving_out(values, numbers[None], units, share_penalty=True)
    assert penalty == min(ridge.PENALTIES, key=lambda candidate: refit(candidate)[0])
    np.testing.assert_allclose(scores[0], refit(penalty)[1], atol=1e-8)
    np.testing.assert_allclose(duals[0] @ values, Ridge(penalty).fit(values, numbers).coef_, atol=1e-8)


def test_multiclass_platt_undoes_a_known_distortion():
    random = np.random.default_rng(0)
    logits = random.standard_normal((60_000, 3)) + np.array([0, 1, -1])
    labels = (logits + random.gumbel(size=logits.shape)).argmax(1)
    slope, offsets = fit_multiclass_platt(4 * logits + [2, 0, 0], labels)
    assert slope == pytest.approx(0.25, abs=0.015)
    assert offsets - offsets[1] == pytest.approx([-0.5, 0, 0], abs=0.05)


@pytest.mark.parametrize("C", [1e-3, 0.1, 10])
def test_the_wide_softmax_is_scikit_learns_regression(C):
    values, labels, _ = table(40, 100)
    theirs = LogisticRegression(C=C).fit(values[:30], labels[:30])
    ours = WideLogistic(values[:30], labels[:30], values[30:]).predict_held_out(C)
    np.testing.assert_allclose(ours, theirs.predict_proba(values[30:]), atol=1e-6)


@pytest.mark.parametrize("columns", [5, 50])
def test_linear_regressors_are_scikit_learns_within_the_training_range(columns):
    values, _, numbers = table(20, columns)
    for ours, theirs in [(RidgeByC(0.5), Ridge(columns / 5)), (LeastSquares(), LinearRegression())]:
        expected = theirs.fit(values + 1, numbers).predict(2 * values).clip(numbers.min(), numbers.max())
        np.testing.assert_allclose(ours.fit(values + 1, numbers).predict(2 * values), expected, atol=1e-8)


def test_classifiers_of_several_classes():
    values, labels, _ = table(120, 6, groups=4)
    theirs = QuadraticDiscriminantAnalysis(reg_param=0.1).fit(values, labels).predict_proba(values)
    np.testing.assert_allclose(ShrunkQDA().fit(values, labels).predict_proba(values), theirs, atol=0.02)
    for classifier in (MarginSVM(), LogitBoost(3, 5, 0)):
        classifier.fit(values[:80], labels[:80])
        assert classifier.score(values[80:], labels[80:]) > 0.8
        scores = classifier.decision_function(values)
        np.testing.assert_allclose(classifier.predict_proba(values), softmax(scores, 1))


@pytest.mark.parametrize(("test", "peer"), [("ttest", stats.pearsonr), ("kruskal", stats.spearmanr)])
def test_regression_selects_features_by_correlation(test, peer):
    values, _, numbers = table(30, 6)
    expected = [peer(column, numbers).pvalue for column in values.T]
    np.testing.assert_allclose(SelectByCorrelation(test).fit(values, numbers).pvalues_, expected, rtol=1e-6)


def test_cfs_for_regression_takes_each_cause_once():
    first, second, noise = np.random.default_rng(0).standard_normal((3, 200))
    values = np.column_stack([np.ones(200), first, first + noise, second])
    assert NumericCFS().fit(values, first + second).get_support().tolist() == [False, True, False, True]


def test_the_regression_contrast_is_a_weighted_regression():
    values, _, numbers = table(12, 4)
    weights, maps = np.linspace(0.3, 1, 12), values.reshape(12, 2, 2)
    line = _RegressionContrast(numbers, weights)
    without = np.array(line.estimate_ends_leaving_one_out(maps))[:, 5].reshape(2, 4)
    others = LinearRegression().fit(line.labels[:, None], values, weights * (np.arange(12) != 5))
    np.testing.assert_allclose(without, others.predict([[-1], [1]]))
    plain = stats.linregress(numbers, values[:, 1])
    assert _RegressionContrast(numbers, np.ones(12)).compute_t(values)[0][1] == pytest.approx(
        plain.slope / plain.stderr
    )
