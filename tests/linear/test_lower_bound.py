"""The bound is below an independent optimum wherever a run ends, and near it where the run succeeds."""

import numpy as np
import pytest
import reference
from awkward import Awkward

import jaguar
from jaguar._constraints.arguments import make_region
from jaguar._linear.evaluator import MemoryEvaluator
from jaguar._linear.proof import ProofByLines

REGIONS = {
    "free": {},
    "bounds": {"bounds": (-0.1, 0.25)},
    "simplex": {"constraint": jaguar.Simplex(1.5)},
    "L1 ball": {"constraint": jaguar.L1Ball(0.8)},
    "L2 ball": {"constraint": jaguar.L2Ball(0.4)},
}


def problem_and_span(loss, region, **settings):
    """The problem, and its objective at the optimum and at the cold start."""
    X, y = reference.make_data(loss, rows=50, features=6)
    settings = {"alpha": 0.02, "fit_intercept": True, "sample_weight": np.arange(50) % 4} | settings
    independent = Awkward("", X.toarray(), y, loss, **settings, **REGIONS[region])
    return jaguar.LinearProblem(X, y, loss, **settings), *independent.reference()


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("loss", reference.LOSSES, ids=str)
def test_the_bound_holds_after_any_budget_and_closes_at_the_end(loss, region):
    l1_ratio = (len(str(loss)) + len(region)) % 3 / 2
    problem, best, cold = problem_and_span(loss, region, l1_ratio=l1_ratio)
    for rounds in (0, 1, 2, None):
        result = jaguar.minimize(problem, max_iter=rounds, tol=1e-6, seed=0, **REGIONS[region])
        assert -np.inf < result.lower_bound <= best
    assert result.success
    assert result.fun - result.lower_bound <= (1e-3 if l1_ratio == 1 else 1e-6) * (cold - best)


@pytest.mark.parametrize(
    ("method", "region"),
    [("gradient-descent", "free"), ("frank-wolfe", "L2 ball"), ("stochastic-frank-wolfe", "simplex")],
)
def test_the_papers_methods_report_a_bound_that_follows_their_progress(method, region):
    problem, best, cold = problem_and_span("logistic", region)
    early, late = (
        jaguar.minimize(problem, method=method, max_iter=steps, seed=0, **REGIONS[region]).lower_bound
        for steps in (3, 20_000)
    )
    assert early < late <= best < late + 0.02 * (cold - best)


@pytest.mark.parametrize("loss", ["logistic", "hinge", jaguar.Pinball(0.3)], ids=str)
def test_a_convex_numpy_loss_gets_its_proof(loss):
    X, y = reference.make_data(loss)
    best, cold = Awkward("", X.toarray(), y, loss, alpha=0.02).reference()
    model = jaguar.fit(X, y, reference.LOSSES[loss], alpha=0.02, tol=1e-6)
    assert best - 1e-6 * (cold - best) <= model.lower_bound[0] <= best


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge", "squared_error", "poisson"])
def test_lines_at_the_cut_slopes_narrow_the_gap_under_l1(loss):
    X, y = reference.make_data(loss, rows=300, features=30)
    settings = {"alpha": 1e-3, "l1_ratio": 1, "fit_intercept": True}
    best, _ = Awkward("", X.toarray(), y, loss, **settings).reference()
    problem = jaguar.LinearProblem(X, y, loss, **settings)
    w = jaguar.minimize(problem).x + 1e-7
    # No result shows the two bounds apart.
    proof = ProofByLines(MemoryEvaluator(problem._objective), make_region(31, None, None, intercept=True))
    probe = proof.evaluator.probe(proof.evaluator.predictions(w), 2.0**-18)
    lines = proof.lines_near(probe, np.inf)
    proof.add(lines, w)
    mixed = proof.bound
    proof.add_within_l1(probe, lines.slopes, w, best - mixed)
    assert best - (best - mixed) / 3 < proof.bound <= best


def test_nothing_is_proven_without_convexity_or_with_a_weight_that_nothing_holds():
    X, y = reference.make_data("squared_error")
    assert jaguar.fit(X, y, lambda y, z: np.log1p(4 * (y - z) ** 2), alpha=0.01).lower_bound == [-np.inf]
    assert jaguar.fit(X, y, "squared_error", alpha=0).lower_bound == [-np.inf]
    assert jaguar.fit(X, y, "squared_error", penalty_weight=np.arange(9)).lower_bound == [-np.inf]


def test_tol_is_measured_from_the_cold_start_whatever_the_start():
    problem, best, cold = problem_and_span("squared_error", "free")
    for x0 in (np.full(7, 1e6), jaguar.minimize(problem, tol=1e-2).x):
        result = jaguar.minimize(problem, x0, tol=1e-5)
        assert result.success
        assert result.fun - result.lower_bound <= 1e-5 * (cold - best)
