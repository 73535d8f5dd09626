"""`jaguar.Loss`: what reaches the function, what a model keeps of it, and the faults that it names."""

import io
import pickle

import numpy as np
import pytest
from likelihood_problems import draw
from scipy import special, stats

import jaguar


def tobit(y, capped, mean, log_scale):
    residual = (y - mean) / np.exp(log_scale)
    return np.where(capped == 1, -special.log_ndtr(-residual), log_scale - stats.norm.logpdf(residual))


def capped_mean(mean, log_scale):
    return np.minimum(mean, 60_000)


def chance_of_cap(mean, log_scale):
    return special.ndtr((mean - 60_000) / np.exp(log_scale))


TOBIT = jaguar.Loss(tobit, targets=2, shared=1, predict=capped_mean, probability=chance_of_cap)


@pytest.fixture(scope="module")
def wages():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 3))
    y = 50_000 + X @ [9000, -4000, 0] + 6000 * rng.normal(size=400)
    return X, np.column_stack([np.minimum(y, 60_000), y > 60_000])


def test_a_users_tobit_in_raw_units_is_the_censored_normal(wages):
    X, y = wages
    model = jaguar.fit(X, y, TOBIT, alpha=0)
    limits = np.column_stack([y[:, 0], np.where(y[:, 1], np.inf, y[:, 0])])
    built_in = jaguar.fit(X, limits, "censored_normal", alpha=0)
    assert model.coef == pytest.approx(built_in.coef, abs=0.1)
    assert model.shared == pytest.approx(built_in.shared)
    assert list(model.shared) == ["log_scale"]
    assert model.objective == pytest.approx(built_in.objective)
    assert model.predict(X) == pytest.approx(np.minimum(built_in.predict(X), 60_000))
    assert model.predict_proba(X).mean() == pytest.approx(y[:, 1].mean(), abs=0.02)


def test_a_file_holds_no_code_and_a_pickle_predicts(wages):
    X, y = wages
    model, file = jaguar.fit(X, y, TOBIT, alpha=0), io.BytesIO()
    model.save(file)
    bare, whole = (jaguar.LinearModel.load(io.BytesIO(file.getvalue()), loss=loss) for loss in (None, TOBIT))
    assert bare.shared == model.shared
    assert np.array_equal(bare.decision_function(X), model.decision_function(X))
    for method in (bare.predict, bare.predict_proba):
        with pytest.raises(ValueError, match=r"load\(path, loss="):
            method(X)
    for twin in (whole, pickle.loads(pickle.dumps(model))):
        assert np.array_equal(twin.predict(X), model.predict(X))
        assert np.array_equal(twin.predict_proba(X), model.predict_proba(X))
    with pytest.raises(ValueError, match=r"targets=2, predictors=1, shared=1, and .* given is 'weibull'"):
        jaguar.LinearModel.load(io.BytesIO(file.getvalue()), loss="weibull")


def test_targets_of_0_and_1_are_not_recoded():
    loss = jaguar.Loss(lambda y, z: np.exp(z) - y * z, predict=np.exp)
    model = jaguar.fit([[0.0]] * 4, [0, 1, 1, 1], loss)
    assert model.classes is None
    assert model.predict([[0.0]]) == pytest.approx([0.75])


@pytest.mark.parametrize("name", ["logistic", "hinge"])
@pytest.mark.parametrize("features", [5, 2500])
def test_costs_as_a_second_target_are_weights_and_keep_the_bound(name, features):
    rng = np.random.default_rng(0)
    X, costs = rng.normal(size=(120, features)), rng.exponential(size=120)
    y = np.sign(X[:, 0] + rng.normal(size=120))
    of_margin = {"logistic": lambda m: np.logaddexp(0, -m), "hinge": lambda m: np.maximum(1 - m, 0)}[name]
    loss = jaguar.Loss(lambda y, cost, z: cost * of_margin(y * z), targets=2)
    model = jaguar.fit(X, np.column_stack([y, costs / costs.mean()]), loss, alpha=0.1)
    weighted = jaguar.fit(X, y, name, alpha=0.1, sample_weight=costs)
    assert model.objective == pytest.approx(weighted.objective, abs=2e-4)
    assert weighted.objective[0] - 2e-4 <= model.lower_bound[0] <= weighted.objective[0]


def test_a_mixture_leaves_its_symmetric_start():
    def mixture(y, first, second, log_scale):
        parts = (stats.norm.logpdf(y, mean, np.exp(log_scale)) for mean in (first, second))
        return np.log(2) - np.logaddexp(*parts)

    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 1))
    y = X[:, 0] * rng.choice([-2, 2], 600) + rng.normal(size=600) / 2
    model = jaguar.fit(X, y, jaguar.Loss(mixture, predictors=2, shared=1))
    assert sorted(model.coef[:, 0]) == pytest.approx([-2, 2], abs=0.1)
    assert model.decision_function(X).shape == (600, 2)
    with pytest.raises(ValueError, match="several predictors"):
        model.predict(X)


@pytest.mark.parametrize("seed", range(3))
def test_a_mixing_weight_stays_finite_though_it_has_no_effect_at_the_start(seed):
    def mixture(y, first, second, logit):
        parts = np.logaddexp(0, -logit) + (y - first) ** 2 / 2, np.logaddexp(0, logit) + (y - second) ** 2 / 2
        return -np.logaddexp(-parts[0], -parts[1])

    rng = np.random.default_rng(seed)
    X = rng.normal(size=(600, 3))
    y = X[:, 0] + rng.choice([-3, 3], 600, p=[0.3, 0.7]) + rng.normal(size=600)
    model = jaguar.fit(X, y, jaguar.Loss(mixture, predictors=2, shared=1), alpha=0)
    assert sorted(model.intercept) == pytest.approx([-3, 3], abs=0.3)
    assert abs(model.shared["logit"]) == pytest.approx(np.log(7 / 3), abs=0.25)


def test_an_offset_goes_to_the_first_predictor_or_to_each():
    X, y = draw("zero_inflated_poisson")
    plain = jaguar.fit(X, y, "zero_inflated_poisson")
    for offset, moves in ((0.5, [0.5, 0]), (np.tile([0.5, -2], (len(X), 1)), [0.5, -2])):
        model = jaguar.fit(X, y, "zero_inflated_poisson", offset=offset)
        assert model.intercept + moves == pytest.approx(plain.intercept, abs=1e-4)
        assert model.predict(X, offset) == pytest.approx(plain.predict(X), rel=1e-4)


def test_a_start_brings_the_function_into_its_domain():
    def normal(y, mean, scale):
        return np.log(scale) + ((y - mean) / scale) ** 2 / 2

    X, y = [[0.0], [0], [1], [1]], [0, 4, 4, 8]
    with pytest.raises(ValueError, match="not finite at the start"):
        jaguar.fit(X, y, jaguar.Loss(normal, shared=1))
    model = jaguar.fit(X, y, jaguar.Loss(normal, shared=1, start={"scale": 50}), alpha=0)
    assert model.shared == pytest.approx({"scale": 2})


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (jaguar.Loss(lambda y, z, s: ((y - z) ** 2).sum() + s, shared=1), r"one value for each.*shape \(\)"),
        (jaguar.Loss(lambda y, z: (y[:, np.newaxis] - z) ** 2), "one value for each"),
        (jaguar.Loss(lambda y, z: (y - z + z.mean()) ** 2), "mixes rows"),
        (jaguar.Loss(lambda y, z, s: np.cumsum((y - z)[::-1] ** 2) + s**2, shared=1), "mixes rows"),
        (jaguar.Loss(lambda y, z: (y / y.max() - z) ** 2), "mixes rows"),
        (lambda y, z: (y - z + z.mean()) ** 2, "mixes rows"),
        (jaguar.Loss(lambda y, z: np.log(z - 50) + y), "not finite at the start"),
        (jaguar.Loss(lambda y, c, z: y - z, targets=2), r"shape \(rows, 2\)"),
    ],
)
def test_a_faulty_function_is_named(loss, message):
    with pytest.raises(ValueError, match=message):
        jaguar.fit(np.eye(6), np.arange(6.0), loss)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"targets": 2}, TypeError, "must take 3 arguments"),
        ({"targets": 0}, ValueError, "targets"),
        ({"targets": 2, "shared": 1, "start": {"sigma": 1}}, ValueError, "'sigma'.*'mean', 'log_scale'"),
        ({"targets": 2, "shared": 1, "predict": lambda mean: mean}, TypeError, "predict must take 2"),
        ({"shared": 1000}, ValueError, "at most 64"),
    ],
)
def test_a_faulty_description_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        jaguar.Loss(tobit, **arguments)


def test_what_only_a_plain_loss_takes_is_refused(wages):
    with pytest.raises(ValueError, match="cannot take the paper's methods"):
        jaguar.fit(*wages, TOBIT, method="gradient-descent")
    with pytest.raises(ValueError, match="one target and one prediction"):
        jaguar.LinearProblem(*wages, TOBIT)
