"""`least_squares` beside DFO-LS and SciPy, at equal calls. The error is χ² above its least."""

import argparse
import logging
import warnings
from contextlib import suppress

import numpy as np
from common import print_table
from residual_problems import HELD_OUT, TUNING
from scipy import optimize

import jaguar

BUDGETS = (10, 20)  # calls for each variable
NOISES = (0.0, 0.1, 1.0)  # added to each residual in each call; the data's own error is 1
NEGLIGIBLE = 0.01  # of χ². Errors are counted as at least this.


class Task:
    def __init__(self, problem, seed):
        self.residuals, self.x0, truth = problem(np.random.default_rng(seed))
        self.seed, self.units = seed, np.where(truth, np.abs(truth), 1.0)
        self.least = 2 * optimize.least_squares(self.residuals, truth, "3-point", x_scale=self.units).cost

    def error(self, solver, noise, budget):
        rng = np.random.default_rng([self.seed, 1])

        def noisy(x):
            exact = self.residuals(x)
            return exact + noise * rng.standard_normal(exact.size)

        x = solver(noisy, self.x0, budget * self.x0.size, noise > 0, self.seed)
        return max(np.nan_to_num(np.square(self.residuals(x)).sum(), nan=np.inf) - self.least, NEGLIGIBLE)

    def calls_needed(self, solver):
        """Without noise, until the error is negligible."""
        values = []

        def recorded(x):
            values.append(np.square(found := self.residuals(x)).sum())
            return found

        solver(recorded, self.x0, max(BUDGETS) * self.x0.size, False, self.seed)
        return min(np.flatnonzero(np.array(values) < self.least + NEGLIGIBLE) + 1.0, default=np.inf)


def run_jaguar(residuals, x0, calls, is_noisy, seed):
    return jaguar.least_squares(residuals, x0, max_evals=calls, seed=seed).x


def peer(solve):
    """A peer that works in units of x0 or in the given ones, and whose lowest point stands if it fails."""

    def run(residuals, x0, calls, is_noisy, seed, is_scaled):
        units, seen = np.where(is_scaled & (x0 != 0), np.abs(x0), 1.0), []

        def counted(z):
            if len(seen) == calls:
                raise TimeoutError
            found = np.nan_to_num(residuals(z * units), nan=1e6).clip(-1e6, 1e6)
            seen.append((found @ found, z.copy()))
            return found

        np.random.seed(seed)  # noqa: NPY002
        with warnings.catch_warnings(), suppress(TimeoutError, np.linalg.LinAlgError):
            warnings.simplefilter("ignore")
            return units * solve(counted, x0 / units, calls, is_noisy)
        return units * min(seen, key=lambda entry: entry[0])[1]

    return [lambda *task, is_scaled=is_scaled: run(*task, is_scaled) for is_scaled in (False, True)]


def dfols(residuals, x0, calls, is_noisy, **options):
    import dfols

    logging.getLogger("dfols").setLevel(logging.ERROR)
    return dfols.solve(residuals, x0, maxfun=calls, objfun_has_noise=is_noisy, **options).x


def dfols_regression(residuals, x0, calls, is_noisy):
    """More points, kept farther apart. Under noise this was the best of five settings tried."""
    options = {"npt": 2 * x0.size + 1, "rhobeg": 0.3, "rhoend": 0.05} if is_noisy else {}
    return dfols(residuals, x0, calls, is_noisy, **options)


def scipy(residuals, x0, calls, is_noisy):
    return optimize.least_squares(residuals, x0, diff_step=0.05 if is_noisy else None).x


SOLVERS = {"jaguar": [run_jaguar], "DFO-LS": [*peer(dfols), *peer(dfols_regression)], "SciPy": peer(scipy)}


def median_error(tasks, settings, noise, budget):
    """Over the seeds, at the best of a solver's settings."""
    return min(float(np.median([task.error(solver, noise, budget) for task in tasks])) for solver in settings)


def median_calls(tasks, settings):
    return min(float(np.median([task.calls_needed(solver) for task in tasks])) for solver in settings)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="the problems that the method was tuned on")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    cases, rows, ratios = [(noise, budget) for noise in NOISES for budget in BUDGETS], [], []
    for problem in TUNING if arguments.tuning else HELD_OUT:
        tasks = [Task(problem, seed) for seed in range(arguments.seeds)]
        errors = np.array([[median_error(tasks, each, *case) for each in SOLVERS.values()] for case in cases])
        errors = np.vstack([errors, [median_calls(tasks, each) for each in SOLVERS.values()]])
        cells = [" / ".join(f"{float(f'{error:.2g}'):g}" for error in row) for row in errors]
        rows.append([problem.__name__, tasks[0].x0.size, *cells])
        ratios.append(errors[:, 0] / errors[:, 1:].min(axis=1))
    rows.append(["over the better peer: geometric mean", "", *np.exp(np.log(ratios).mean(axis=0))])
    rows.append(["worst", "", *np.max(ratios, axis=0)])
    header = [*(f"noise {noise:g}, {budget}d" for noise, budget in cases), f"calls to {NEGLIGIBLE}"]
    print_table([" / ".join(SOLVERS), "d", *header], rows)


if __name__ == "__main__":
    main()
