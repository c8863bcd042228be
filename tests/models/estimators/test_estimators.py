import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import skops.io
import torch
from sklearn.datasets import make_classification
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import check_estimator

from szdl.data.cohorts.moscow import Moscow
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.errors import SzdlError
from szdl.frontends import SLBP
from szdl.models.estimators.cfs import CFS, find_mdl_cuts
from szdl.models.estimators.classifiers import LogitBoost, MarginSVM, ShrunkQDA, SubspaceKNN
from szdl.models.estimators.presets import PRESETS, Classifier
from szdl.models.estimators.storage import load_estimator, save_estimator
from szdl.models.estimators.tangent import TangentSpace
from szdl.models.estimators.univariate import SelectByTest
from szdl.models.estimators.wide_logistic import WideLogistic
from tests.recipes import ROOT

X, Y = make_classification(
    160, 8, n_informative=4, n_redundant=0, n_clusters_per_class=1, class_sep=2, random_state=0
)
SMALL_ENSEMBLES = {
    "logitboost": {"n_trees": 2},
    "bagged_trees": {"n_estimators": 5},
    "subspace_discriminant": {"n_estimators": 8},
    "subspace_knn": {"n_learners": 8},
}
WEKAS = (
    "1 23 27 32 80 83 120 145 151 152 162 163 182 216 222 228 253 271 "
    "342 349 364 386 438 440 444 448 452 457 477"
)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [
        pytest.param(LogitBoost(2, 1), marks=pytest.mark.slow),
        MarginSVM(),
        ShrunkQDA(),
        pytest.param(SubspaceKNN(2), marks=pytest.mark.slow),
        CFS(),
        SelectByTest(),
        SelectByTest("kruskal", 1),
        TangentSpace(),
    ],
    ids=repr,
)
def test_scikit_learns_checks(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert len(results) > 40
    assert [
        (result["check_name"], result["exception"]) for result in results if result["status"] == "failed"
    ] == []


@pytest.mark.slow
def test_cfs_picks_what_weka_picks_on_moscow(real_data):
    cohort = prepare(Moscow(real_data / "moscow"), Preprocessing(segment_seconds=60))
    selector = CFS().fit(SLBP()(torch.tensor(np.array(cohort.signals))).flatten(1).numpy(), cohort.labels)
    assert (selector.get_support(indices=True) + 1).tolist() == list(map(int, WEKAS.split()))
    assert selector.merit_ == pytest.approx(0.571, abs=5e-4)


def test_cfs_drops_noise_and_copies():
    noise = np.random.default_rng(0).standard_normal((160, 3))
    telling = Y + 0.4 * noise[:, 0]
    assert CFS().fit(np.column_stack([noise[:, 1], telling, telling, noise[:, 2]]), Y).get_support(
        True
    ).tolist() == [1]
    assert find_mdl_cuts(np.arange(40.0), np.arange(40) // 20) == [19.5]


@pytest.mark.parametrize(
    ("name", "test"),
    [("ttest", scipy.stats.ttest_ind), ("anova", scipy.stats.f_oneway), ("kruskal", scipy.stats.kruskal)],
)
def test_selection_follows_scipys_p_values(name, test):
    expected = np.array([test(column[Y == 0], column[Y == 1]).pvalue for column in X.T])
    selector = SelectByTest(name).fit(np.column_stack([X, np.ones(160)]), Y)
    np.testing.assert_allclose(selector.pvalues_, [*expected, 1], rtol=1e-6)
    assert selector.get_support().tolist() == [*(expected < 0.05), False]


def test_logitboost_takes_newtons_steps():
    """Where one value of the feature holds one class, every forest returns the working response itself."""
    log_odds = 0
    for _ in range(3):
        log_odds += 1 + np.exp(-log_odds)
    model = LogitBoost(3, 5, random_state=0).fit(Y[:, None], Y)
    np.testing.assert_allclose(model.decision_function([[0], [1]]), [-log_odds, log_odds])


@pytest.mark.parametrize("rows", [10, 160])
def test_qda_is_the_ratio_of_two_shrunk_gaussians(rows):
    def log_density(members):
        gaussian = scipy.stats.multivariate_normal(members.mean(0), 0.9 * np.cov(members.T) + 0.1 * np.eye(8))
        return gaussian.logpdf(X) + np.log(len(members))

    expected = log_density(X[:rows][Y[:rows] == 1]) - log_density(X[:rows][Y[:rows] == 0])
    np.testing.assert_allclose(ShrunkQDA().fit(X[:rows], Y[:rows]).decision_function(X), expected, atol=1e-8)


def test_the_svms_probability_crosses_a_half_at_its_boundary():
    called = MarginSVM().fit(X, Y).predict_proba(X / 3)[:, 1] >= 0.5
    np.testing.assert_array_equal(called, SVC(gamma="auto").fit(X, Y).predict(X / 3))


def test_a_tangent_vectors_length_is_the_riemannian_distance():
    matrices = np.array([np.cov(rows.T) for rows in X[:, :3].reshape(8, 20, 3)])
    space = TangentSpace(3, shrinkage=0).fit(matrices.reshape(8, 9))
    expected = [
        np.linalg.norm(np.log(scipy.linalg.eigvalsh(matrix, space.references_[0]))) for matrix in matrices
    ]
    np.testing.assert_allclose(np.linalg.norm(space.transform(matrices.reshape(8, 9)), axis=1), expected)


def test_the_tangent_space_is_pyriemanns():
    from pyriemann.geometry.mean import mean_logeuclid
    from pyriemann.geometry.tangentspace import tangent_space

    matrices = np.array([np.cov(rows.T) for rows in X[:, :3].reshape(8, 20, 3)])
    vectors = TangentSpace(3, shrinkage=0).fit_transform(matrices.reshape(8, 9))
    np.testing.assert_allclose(vectors, tangent_space(matrices, mean_logeuclid(matrices)), atol=1e-9)


@pytest.mark.slow
def test_a_linear_model_saved_as_arrays_predicts_as_scikit_learn_does(cohort, tmp_path, monkeypatch):
    from szdl.models.base import load_model
    from tests.recipes import model_of

    model, rows = model_of("model=fusion"), np.arange(len(cohort))
    model.fit(cohort, rows[:32])
    alone = model.fresh()
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    alone.fit(cohort, rows[:32])
    assert alone.curve == model.curve
    model.save(tmp_path)
    loaded, (values, _, unit) = load_model(tmp_path), model._build_feature_matrix(cohort, rows)
    expected = model.pipeline.predict_proba(values)[unit, 1]
    np.testing.assert_allclose(loaded.predict(cohort, rows), expected, atol=1e-12)
    np.testing.assert_allclose(loaded.pipeline.predict_proba(values)[unit, 1], expected, atol=1e-12)
    (tmp_path / "linear.npz").write_bytes((tmp_path / "linear.npz").read_bytes()[:-200])
    with pytest.raises(SzdlError, match="damaged"):
        load_model(tmp_path)


@pytest.mark.parametrize("name", PRESETS)
def test_every_classifier_has_a_config_learns_is_tunable_and_loads_again(name, tmp_path):
    assert (ROOT / "configs/classifier" / f"{name}.yaml").exists()
    classifier = Classifier(name, SMALL_ENSEMBLES.get(name, {}), "bayes", trials=1)
    fitted = classifier.build(0, 100).fit(X[:100], Y[:100])
    assert fitted.score(X[100:], Y[100:]) > 0.85
    save_estimator(fitted, tmp_path / "a.skops")
    np.testing.assert_array_equal(
        load_estimator(tmp_path / "a.skops").predict_proba(X), fitted.predict_proba(X)
    )
    [trial] = classifier.search(lambda settings: classifier.build(0, 100, settings).fit(X, Y).score(X, Y), 0)
    assert trial["settings"].keys() == PRESETS[name][1].keys()


def test_bayesian_search_finds_a_minimum():
    trials = Classifier("svm_linear", tune="bayes").search(
        lambda settings: np.log10(settings["C"] / 20) ** 2, 0
    )
    assert 10 < min(trials, key=lambda trial: trial["loss"])["settings"]["C"] < 40


def test_a_file_with_untrusted_code_or_an_invalid_tree_is_not_loaded(tmp_path):
    skops.io.dump([shout], tmp_path / "a.skops")
    with pytest.raises(SzdlError, match="shout, which szdl does not use"):
        load_estimator(tmp_path / "a.skops")
    tree = DecisionTreeClassifier().fit(X, Y)
    tree.tree_.children_left[0] = 10**6
    save_estimator(tree, tmp_path / "b.skops")
    with pytest.raises(SzdlError, match="points outside"):
        load_estimator(tmp_path / "b.skops")


def shout():
    raise AssertionError("This was run")


@pytest.mark.parametrize("seed", range(6))
def test_the_wide_logistic_regression_ends_where_scikit_learns_does(seed):
    generator = np.random.default_rng(seed)
    count, width = generator.integers(6, 70), generator.integers(200, 1500)
    labels = np.arange(count) % 3 == 0
    values = generator.normal(size=(count + 9, 5)) @ generator.normal(size=(5, width)) / 2
    values += generator.normal(size=values.shape)
    values[1], values[:, 3] = values[0], 0  # One row with both labels makes some fits long.
    values[:count] *= seed > 0  # Features that say nothing.
    wide = WideLogistic(values[:count], labels, values[count:])
    for C in np.geomspace(1e-3, 1e2, 6):
        expected = Classifier().build(0, count, {"C": C}).fit(values[:count], labels)
        if expected.n_iter_[0] > 45:
            assert wide.predict_held_out(C) is None
        else:
            assert wide.predict_held_out(C) == pytest.approx(
                expected.predict_proba(values[count:])[:, 1], abs=1e-9
            )
