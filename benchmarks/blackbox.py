"""A noisy logistic regression as a plain callable: jaguar beside SLSQP, CMA-ES and SPSA."""

import warnings
from contextlib import suppress
from functools import partial

import numpy as np
from common import argument_parser, binary_task, print_table
from scipy import optimize

import jaguar

ALPHA = 0.1
SETS = {"simplex": jaguar.Simplex(), "L2 ball": jaguar.L2Ball(), "no constraint": None}
# Each noise, as what it does to a value, with its budget of calls.
NOISES = {
    "rounded to 5 places": (lambda value, rng: round(value, 5), 2_000),
    "Gaussian noise of 0.1": (lambda value, rng: value + 0.1 * rng.standard_normal(), 20_000),
}


class Task:
    def __init__(self, X, y, constraint):
        self.rows, self.constraint = X.multiply(y[:, None]).tocsr(), constraint
        self.x0 = self.project(np.zeros(X.shape[1]))
        self.least = self(self._reference())

    def __call__(self, w):
        margins = self.rows @ w
        losses = np.log1p(np.exp(-np.abs(margins))) - np.minimum(margins, 0)
        return float(losses.mean() + ALPHA / 2 * w @ w)

    def project(self, w):
        if isinstance(self.constraint, jaguar.Simplex):
            return np.maximum(w - ((np.sort(w)[::-1].cumsum() - 1) / np.arange(1, w.size + 1)).max(), 0)
        return w if self.constraint is None else w / max(np.linalg.norm(w), 1)

    def error(self, w):
        return (self(self.project(w)) - self.least) / (self(self.x0) - self.least)

    def _reference(self):
        """Projected descent with true gradients, which the penalty makes converge linearly."""
        w, step = self.x0, 1 / (self.rows.power(2).sum(axis=1).mean() / 4 + ALPHA)
        while True:
            gradient = ALPHA * w - self.rows.T @ (1 / (1 + np.exp(self.rows @ w))) / self.rows.shape[0]
            before, w = w, self.project(w - step * gradient)
            if np.linalg.norm(w - before) < 1e-9 * step:
                return w


def run_jaguar(task, f, budget, seed):
    return jaguar.minimize(f, task.x0, constraint=task.constraint, max_evals=budget, seed=seed).x


def run_slsqp(task, f, budget, seed, **options):
    """The last iterate that the budget paid for."""
    iterates, calls, limits = [task.x0], iter(range(budget)), {}
    if isinstance(task.constraint, jaguar.Simplex):
        limits = {
            "bounds": optimize.Bounds(0, 1),
            "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1},
        }
    elif task.constraint is not None:
        limits = {"constraints": {"type": "ineq", "fun": lambda w: 1 - w @ w}}

    def counted(w):
        if next(calls, None) is None:
            raise TimeoutError
        return f(w)

    with warnings.catch_warnings(action="ignore"), suppress(TimeoutError):
        optimize.minimize(
            counted, task.x0, method="SLSQP", callback=iterates.append, options=options, **limits
        )
    return iterates[-1]


def run_cma(task, f, budget, seed, sigma):
    """Values are taken at the projection, with a penalty on the distance to it."""
    import cma

    strategy = cma.CMAEvolutionStrategy(task.x0, sigma, {"seed": seed + 1, "verbose": -9})
    for _ in range(budget // strategy.popsize):
        points = strategy.ask()
        nearest = [task.project(w) for w in points]
        strategy.tell(
            points, [f(p) + ALPHA * np.square(w - p).sum() for w, p in zip(points, nearest, strict=True)]
        )
    return strategy.mean


def run_spsa(task, f, budget, seed, gain, width):
    """With Spall's exponents, and an offset of a tenth of the steps."""
    rng, w, steps = np.random.default_rng(seed), task.x0, budget // 2
    for k in range(1, steps + 1):
        signs, c = rng.choice([-1.0, 1.0], w.size), width / k**0.101
        slope = (f(w + c * signs) - f(w - c * signs)) / (2 * c)
        w = task.project(w - gain / (k + steps / 10) ** 0.602 * slope * signs)
    return w


# A solver with several settings is credited with the best of them in each case.
PEERS = {
    "SLSQP, defaults": [run_slsqp],
    "SLSQP, best of 4 `eps`": [partial(run_slsqp, eps=eps, ftol=1e-12) for eps in (1e-3, 1e-2, 3e-2, 0.3)],
    "CMA-ES, best of 2 widths": [partial(run_cma, sigma=sigma) for sigma in (0.02, 0.1)],
    "SPSA, best of 6 gains": [
        partial(run_spsa, gain=gain, width=width) for gain in (0.03, 0.15, 0.75) for width in (0.03, 0.3)
    ],
}


def median_error(solver, task, noise, seeds):
    disturb, budget = NOISES[noise]

    def error(seed):
        rng = np.random.default_rng(1000 + seed)
        return task.error(solver(task, lambda w: disturb(task(w), rng), budget, seed))

    return float(np.median([error(seed) for seed in range(seeds)]))


def main():
    parser = argument_parser(__doc__)
    parser.add_argument("--set", default="mushrooms", help="the data set")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--peer-seeds", type=int, default=3, help="0 leaves the peers out")
    arguments = parser.parse_args()
    X, y = binary_task(arguments.data, arguments.set)
    tasks = [Task(X, y, constraint) for constraint in SETS.values()]

    def rows(noise):
        yield "jaguar, defaults", *(median_error(run_jaguar, task, noise, arguments.seeds) for task in tasks)
        for name, settings in PEERS.items() if arguments.peer_seeds else ():
            yield (
                name,
                *(
                    min(median_error(s, task, noise, arguments.peer_seeds) for s in settings)
                    for task in tasks
                ),
            )

    for noise, (_, budget) in NOISES.items():
        print(f"Median relative error on {arguments.set}, {noise}, {budget:,} calls\n")
        print_table(["solver", *SETS], rows(noise))


if __name__ == "__main__":
    main()
