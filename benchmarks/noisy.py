"""Many variables, noise and few calls: jaguar on its defaults, beside tuned stochastic approximation.

SPSA, Gaussian smoothing and ARS are told a good τ, and are credited with the best of four steps for each
problem and budget. Every figure is a median over seeds of the relative error, without noise.
"""

import argparse
import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from common import print_table
from noisy_problems import PROBLEMS

import jaguar

BUDGETS = (1, 5, 20, 100)  # in calls for each variable
# How far a coordinate would wander over the whole run, in units of the problem's distance.
STEPS = np.array([0.3, 1, 3, 10])
ARS_DIRECTIONS = 4


def run_jaguar(problem, budget, seeds):
    def value(x, seed):
        return problem.values(x[None], problem.samples(np.random.default_rng(seed), 1))[0]

    def error(seed):
        f = value if problem.two_point else partial(value, seed=np.random.default_rng(1000 + seed))
        feedback = "two-point" if problem.two_point else "one-point"
        options = {"constraint": problem.constraint, "feedback": feedback, "max_evals": budget, "seed": seed}
        return problem.error(jaguar.minimize(f, problem.x0, **options).x)

    return float(np.median([error(seed) for seed in range(seeds)]))


def pairs(problem, points, steps, rng):
    """The values ahead of and behind each point."""
    samples = problem.samples(rng, len(points))
    ahead = problem.values(points + steps, samples)
    return ahead, problem.values(
        points - steps, samples if problem.two_point else problem.samples(rng, len(points))
    )


def spsa_move(problem, points, progress, rng):
    """With Spall's exponents, and an offset of a tenth of the steps."""
    signs = np.where(rng.random(points.shape) < 0.5, -1.0, 1.0)
    shrinkage = (1 + 100 * progress) ** -0.101
    ahead, behind = pairs(problem, points, shrinkage * problem.width * signs, rng)
    return ((ahead - behind) / shrinkage * (0.2 + 2 * progress) ** -0.602)[:, None] * signs


def gaussian_move(problem, points, progress, rng):
    """Nesterov and Spokoiny's method, with central differences and a constant step."""
    normals = rng.standard_normal(points.shape)
    ahead, behind = pairs(problem, points, problem.width * normals, rng)
    return (ahead - behind)[:, None] * normals


def ars_move(problem, points, progress, rng):
    """Mania, Guy and Recht's random search: the better half of the pairs, over the spread of their values."""
    normals = rng.standard_normal((ARS_DIRECTIONS, *points.shape))
    values = np.array([pairs(problem, points, problem.width * steps, rng) for steps in normals])
    best = np.argsort(values.min(axis=1), axis=0)[: ARS_DIRECTIONS // 2]
    values = np.take_along_axis(values, best[:, None], axis=0)
    weights = (values[:, 0] - values[:, 1]) / values.std(axis=(0, 1))
    return (weights[:, :, None] * np.take_along_axis(normals, best[:, :, None], axis=0)).sum(axis=0)


def run_tuned(move, calls_per_move, problem, budget, seeds):
    """All steps and seeds advance together. A pilot that costs no call gives the usual size of a move."""
    rng, moves = np.random.default_rng(0), max(budget // calls_per_move, 1)
    usual = np.median(np.abs(move(problem, np.tile(problem.x0, (50, 1)), 0.4, rng)).mean(axis=1))
    rates = np.repeat(STEPS, seeds)[:, None] * problem.distance / moves**0.5 / usual
    points = np.tile(problem.x0, (len(rates), 1))
    for k in range(moves):
        points = problem.project(points - rates * move(problem, points, k / moves, rng))
    return float(np.median(np.reshape([problem.error(x) for x in points], (-1, seeds)), axis=1).min())


def run_cma(problem, budget, seeds):
    """Values are taken at the projection. Under two-point feedback a generation shares one sample."""
    import cma

    def error(seed):
        rng, options = np.random.default_rng(seed), {"seed": seed + 1, "verbose": -9, "CMA_diagonal": True}
        strategy = cma.CMAEvolutionStrategy(problem.x0, problem.width, options)
        for _ in range(budget // strategy.popsize):
            points = strategy.ask()
            samples = problem.samples(rng, len(points))
            samples = samples[[0] * len(points)] if problem.two_point else samples
            strategy.tell(points, problem.values(problem.project(np.array(points)), samples).tolist())
        return problem.error(problem.project(strategy.mean[None])[0])

    return float(np.median([error(seed) for seed in range(seeds)]))


PEERS = {
    "SPSA": partial(run_tuned, spsa_move, 2),
    "Gaussian smoothing": partial(run_tuned, gaussian_move, 2),
    "ARS": partial(run_tuned, ars_move, 2 * ARS_DIRECTIONS),
    "Separable CMA-ES": run_cma,
}


def peers_errors(problem, budget, seeds, path):
    if path and path.exists():
        return json.loads(path.read_text())
    errors = [run(problem, budget, seeds) for run in PEERS.values()]
    if path:
        path.write_text(json.dumps(errors))
    return errors


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", choices=PROBLEMS, default="reporting")
    parser.add_argument("--seeds", type=int, default=3, help="three times as many in under 100 variables")
    parser.add_argument("--most-calls", type=int, default=10**6, help="leaves out larger budgets")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the peers' results for later runs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)  # too long a step overflows
    if arguments.cache:
        arguments.cache.mkdir(exist_ok=True)
    ratios = []

    def rows():
        for name, make in PROBLEMS[arguments.problems].items():
            problem = make()
            size = problem.x0.size
            seeds = arguments.seeds * (3 if size < 100 else 1)
            for budget in (budget for budget in BUDGETS if budget * size <= arguments.most_calls):
                path = (
                    arguments.cache and arguments.cache / f"{arguments.problems} {name} {budget} {seeds}.json"
                )
                peers = peers_errors(problem, budget * size, seeds, path)
                ours = run_jaguar(problem, budget * size, seeds)
                ratios.append(ours / min(peers))
                yield name, size, f"{budget}d", *(f"{error:.2g}" for error in (ours, *peers, ratios[-1]))

    print_table(["Problem", "d", "Calls", "jaguar", *PEERS, "jaguar / best"], rows())
    print(f"Over the best peer: geometric mean {np.exp(np.log(ratios).mean()):.2f}, worst {max(ratios):.2f}")


if __name__ == "__main__":
    main()
