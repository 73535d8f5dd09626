"""jaguar as a custom method of `scipy.optimize.minimize`."""

import sys
from functools import partial

import numpy as np
import pytest
from black_boxes import CENTRE, START, assert_same_run, bowl
from reference import Recorder
from scipy import optimize

import jaguar

minimize = partial(optimize.minimize, x0=START, method=jaguar.scipy_method)


def test_it_gives_the_run_of_minimize():
    def f(x, factor):
        return factor * bowl(x)

    options = {"seed": 0, "constraint": jaguar.L2Ball(0.5), "batch": 2}
    assert_same_run(
        minimize(f, args=(2,), tol=1e-2, options=options),
        jaguar.minimize(f, START, (2,), tol=1e-2, **options),
    )


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.3)] * 4,
        np.tile([-np.inf, 0.3], (4, 1)),
        [(None, 0.3)],
        [(np.array([0]), np.array([0.3])), (None, np.array([0.3])), (0, 0.3), ([0], [0.3])],
        np.tile([[0.0], [0.3]], (4, 1, 1)),
        optimize.Bounds(ub=0.3),
        optimize.Bounds([0] * 4, [0.3] * 4),
    ],
)
def test_each_form_of_bounds_is_kept(bounds):
    f = Recorder(bowl)
    np.testing.assert_allclose(
        minimize(f, bounds=bounds, options={"seed": 0}).x, np.minimum(CENTRE, 0.3), atol=1e-5
    )
    assert np.max(f.points) == 0.3


def test_two_pairs_bound_two_variables():
    result = minimize(np.sum, x0=[0.5, 2.5], bounds=[(0, 1), (2, 3)], options={"seed": 0})
    np.testing.assert_array_equal(result.x, [0, 2])


@pytest.mark.parametrize(
    "constraint",
    [{"type": "eq", "fun": np.sum}, optimize.NonlinearConstraint(np.sum, 0, 1)],
)
def test_constraints_that_may_not_be_linear_are_refused(constraint):
    for constraints in (constraint, [constraint]):
        with pytest.raises(ValueError, match="cannot honour"):
            minimize(bowl, constraints=constraints)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_a_callback_may_be_annotated_with_a_name_that_only_type_checkers_see():
    seen = []

    def callback(intermediate_result: OptimizeResult) -> None:  # noqa: F821
        seen.append(intermediate_result.fun)

    assert minimize(bowl, callback=callback, options={"seed": 0}).nit == len(seen) > 0


def test_both_kinds_of_callback():
    def stop(intermediate_result):
        assert intermediate_result.fun < bowl(START)
        raise StopIteration

    points = []
    assert minimize(bowl, callback=points.append, options={"seed": 0}).nit == len(points)
    result = minimize(bowl, callback=stop, options={"seed": 0})
    assert (result.nit, result.status) == (1, jaguar.Status.CALLBACK)


def test_scipys_names_for_options():
    assert minimize(bowl, options={"maxiter": 2, "disp": False}).nit == 2
    assert minimize(bowl, options={"maxfev": 1}).nfev == 1
    with pytest.raises(ValueError, match="twice"):
        minimize(bowl, options={"maxiter": 2, "max_iter": 3})


@pytest.mark.parametrize("name", ["maxiter", "maxfun"])
def test_a_limit_may_be_any_number(name):
    assert_same_run(minimize(bowl, options={name: np.inf, "seed": 0}), minimize(bowl, options={"seed": 0}))
    for loose, whole in ((1.5, 2), (np.array([2]), 2), (-1, int(name == "maxfun"))):
        assert_same_run(*(minimize(bowl, options={name: limit, "seed": 0}) for limit in (loose, whole)))


def test_derivatives_and_unknown_options_get_a_warning():
    with pytest.warns(optimize.OptimizeWarning, match="jac, xatol"):
        result = minimize(lambda x: (bowl(x), x), jac=True, options={"xatol": 1e-3, "seed": 0})
    assert result.success


@pytest.mark.filterwarnings("error")
def test_a_keyword_that_a_later_scipy_passes_empty_is_accepted():
    assert jaguar.scipy_method(bowl, START, constraints=[], novelty=None, seed=0).success


def test_it_serves_as_the_local_method_of_basin_hopping():
    local = {"method": jaguar.scipy_method, "options": {"seed": 0}}
    assert optimize.basinhopping(bowl, START, niter=2, minimizer_kwargs=local, seed=0).fun == pytest.approx(1)
