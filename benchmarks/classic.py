"""How many classic test functions each solver solves within 100(d + 1) calls, exact and with noise.

As in Moré and Wild, "Benchmarking derivative-free optimization algorithms", a function is solved when
the relative error falls to a tolerance. The error is that of the point returned, without noise, and the
least value is the lowest that any solver reaches with ten times the calls and no noise.
"""

import argparse
import warnings
from contextlib import suppress
from functools import partial

import numpy as np
from common import print_table
from functions import PROBLEMS
from scipy import optimize

import jaguar

TOLERANCES = (1e-1, 1e-3, 1e-5, 1e-7)


def run_jaguar(f, x0, budget, seed):
    return jaguar.minimize(f, x0, max_evals=budget, seed=seed).x


def run_scipy(method, options, f, x0, budget, seed):
    """The point with the lowest value seen, as SciPy's methods overrun a budget."""
    seen = []

    def counted(x):
        if len(seen) == budget:
            raise TimeoutError
        seen.append((f(x), x.copy()))
        return seen[-1][0]

    with suppress(TimeoutError):
        optimize.minimize(counted, x0, method=method, options={"maxiter": budget, **options})
    return min(seen, key=lambda entry: np.nan_to_num(entry[0], nan=np.inf))[1]


# The peers' tolerances are tightened, so that none stops early.
SOLVERS = {
    "jaguar": run_jaguar,
    "L-BFGS-B": partial(run_scipy, "L-BFGS-B", {"ftol": 0, "gtol": 0}),
    "Nelder-Mead": partial(run_scipy, "Nelder-Mead", {"xatol": 0, "fatol": 0}),
    "Powell": partial(run_scipy, "Powell", {"ftol": 0}),
}


def least_value(problem):
    budget = 1000 * (problem.x0.size + 1)
    return min(problem.fun(solver(problem.fun, problem.x0, budget, 0)) for solver in SOLVERS.values())


def relative_error(solver, problem, least, noise, seed):
    _, fun, x0 = problem
    rng = np.random.default_rng(1000 + seed)
    x = solver(lambda x: fun(x) * (1 + noise * rng.standard_normal()), x0, 100 * (x0.size + 1), seed)
    return (fun(x) - least) / (fun(x0) - least)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore", RuntimeWarning)  # some functions overflow far from their start
    cases = [(problem, least_value(problem)) for problem in PROBLEMS]
    for noise in (0, 1e-4):
        print(f"Solved of {len(cases)}, by the median over seeds, with relative noise of {noise:g}\n")
        rows = []
        for name, solver in SOLVERS.items():
            errors = np.median(
                [[relative_error(solver, *case, noise, s) for case in cases] for s in seeds], 0
            )
            rows.append([name, *(int((errors <= tolerance).sum()) for tolerance in TOLERANCES)])
        print_table(["solver", *(f"to {tolerance:g}" for tolerance in TOLERANCES)], rows)


if __name__ == "__main__":
    main()
