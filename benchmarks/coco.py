"""The share of targets that each solver reaches on COCO's suites bbob and bbob-noisy, against calls.

Every solver starts at 0 and runs once on its defaults. It is scored without noise at the point that it
would return if it were stopped after so many calls.
"""

import argparse
import json
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import cocoex
import numpy as np
from common import print_table
from scipy import optimize

import jaguar

TARGETS = np.array([10, 0.1, 1e-3, 1e-5])
# In calls for each variable.
BUDGETS = np.array([5, 10, 20, 35, 50, 70, 100, 140, 200])
SUITES = {"bbob": range(1, 25), "bbob-noisy": range(101, 131)}
# bbob-noisy comes in threes, of which the last has Cauchy outliers: the bbob function that each three is
# made from, and what COCO adds to the last one's ordinary values.
NOISY_SOURCES = [(1, 10), (8, 10), *((function, 1000) for function in (1, 8, 7, 10, 14, 17, 19, 21))]


def load(suite, function, size, instance):
    """The function, and its error without noise."""
    if suite == "bbob":
        f = cocoex.BareProblem(suite, function, size, instance)
        return f, lambda x: f(x) - f.best_value()
    problems = cocoex.Suite(suite, f"instances:{instance}", f"dimensions:{size}")
    three = (function - 101) // 3
    source, shift = NOISY_SOURCES[three]
    least = cocoex.BareProblem("bbob", source, size, instance).best_value()
    spiky = problems.get_problem(3 * three + 2)

    def error(x):
        # Four values in five have no outlier, so their median has none.
        value = np.median([spiky(x) for _ in range(31)]) - least
        return value - shift if value > shift / 2 else value  # COCO adds nothing at the optimum

    return problems.get_problem(function - 101), error


def run_jaguar(f, size, budgets, seed):
    """One run on the largest budget, read on its way."""
    optimizer, points = jaguar.Optimizer(np.zeros(size), max_evals=int(budgets[-1]), seed=seed), []
    calls = 0
    for budget in budgets[:-1]:
        while not optimizer.done and calls + len(asked := optimizer.ask()) < budget:
            optimizer.tell([f(x) for x in asked])
            calls += len(asked)
        points.append(optimizer.result().x)
    while not optimizer.done:
        optimizer.tell([f(x) for x in optimizer.ask()])
    return [*points, optimizer.result().x]


def run_cma(f, size, budgets, seed):
    """The width 2 is the usual one for COCO. With noise it returns its mean, as its authors advise."""
    import cma

    strategy, points = cma.CMAEvolutionStrategy(np.zeros(size), 2, {"seed": seed + 1, "verbose": -9}), []
    for budget in budgets:
        while strategy.countevals + strategy.popsize <= budget and not strategy.stop():
            asked = strategy.ask()
            strategy.tell(asked, [f(x) for x in asked])
        is_exact = isinstance(f, cocoex.BareProblem)
        points.append(np.array(strategy.result.xbest if is_exact else strategy.result.xfavorite))
    return points


def lowest_seen(minimise, f, size, budgets, seed):
    """For solvers that return the point with the lowest value."""
    points, values = [], []

    def counted(x, *_):
        if len(values) == budgets[-1]:
            raise TimeoutError
        points.append(x.copy())
        values.append(float(f(x)))
        return values[-1]

    with suppress(TimeoutError):
        minimise(counted, size, int(budgets[-1]))
    return [points[np.nanargmin(values[:budget])] for budget in budgets]


def powell(name, f, size, budget):
    import nlopt

    solver = nlopt.opt(getattr(nlopt, name), size)
    solver.set_min_objective(f)
    solver.set_maxeval(budget)
    with suppress(nlopt.RoundoffLimited, nlopt.runtime_error):
        solver.optimize(np.zeros(size))


def lbfgsb(f, size, budget):
    optimize.minimize(f, np.zeros(size), method="L-BFGS-B", options={"maxfun": budget})


SOLVERS = {
    "jaguar": run_jaguar,
    "CMA-ES": run_cma,
    "BOBYQA": partial(lowest_seen, partial(powell, "LN_BOBYQA")),
    "NEWUOA": partial(lowest_seen, partial(powell, "LN_NEWUOA")),
    "L-BFGS-B": partial(lowest_seen, lbfgsb),
}


def errors(solver, suite, size, instance):
    """One row for each function, and one column for each budget."""
    rows = []
    for function in SUITES[suite]:
        f, error = load(suite, function, size, instance)
        rows.append([float(error(x)) for x in SOLVERS[solver](f, size, BUDGETS * size, instance)])
    return rows


def shares(solver, suite, size, instances, cache):
    """The share of targets reached at each budget. The peers' errors are kept in `cache`, if there is one."""
    tables = []
    for instance in instances:
        path = cache / f"{solver} {suite} {size} {instance}.json" if cache and solver != "jaguar" else None
        is_kept = path is not None and path.exists()
        tables.append(json.loads(path.read_text()) if is_kept else errors(solver, suite, size, instance))
        if path and not is_kept:
            path.write_text(json.dumps(tables[-1]))
    return (np.concatenate(tables)[:, :, None] <= TARGETS).mean(axis=(0, 2))


def plot(curves, sizes, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(2.6 * len(sizes) + 1, 5.2), layout="constrained")
    panels = figure.subplots(len(SUITES), len(sizes), sharex=True, sharey=True, squeeze=False)
    for panel, ((suite, size), by_solver) in zip(panels.flat, curves.items(), strict=True):
        for solver, curve in by_solver.items():
            style = {
                "color": f"C{list(SOLVERS).index(solver)}",
                "linewidth": 2.5 if solver == "jaguar" else 1.2,
            }
            panel.semilogx(BUDGETS, 100 * curve, label=solver, **style)
        panel.set_title(f"{suite}, d = {size}", fontsize="medium")
        panel.set_xticks([5, 20, 50, 200], ["5d", "20d", "50d", "200d"])
        panel.grid(alpha=0.3)
    figure.supxlabel("Calls", fontsize="medium")
    figure.supylabel("Targets reached (%)", fontsize="medium")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=len(SOLVERS))
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[3, 20, 40], choices=[2, 3, 5, 10, 20, 40])
    parser.add_argument("--instances", type=int, nargs="+", default=[11, 12])
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    parser.add_argument(
        "--powell-limit", type=int, default=20, help="the largest size for BOBYQA and NEWUOA, which are slow"
    )
    parser.add_argument("--cache", type=Path, help="a folder that keeps the peers' results for later runs")
    parser.add_argument("--plot", type=Path, help="where to save the figure")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # the peers overflow on some functions
    if arguments.cache:
        arguments.cache.mkdir(exist_ok=True)
    curves = {
        (suite, size): {
            solver: shares(solver, suite, size, arguments.instances, arguments.cache)
            for solver in arguments.solvers
            if size <= arguments.powell_limit or solver not in ("BOBYQA", "NEWUOA")
        }
        for suite in SUITES
        for size in arguments.sizes
    }
    for column in (list(BUDGETS).index(20), -1):
        print(f"Targets reached in {BUDGETS[column]}d calls\n")
        rows = (
            [*case, *(f"{row[name][column]:.0%}" if name in row else "" for name in arguments.solvers)]
            for case, row in curves.items()
        )
        print_table(["suite", "d", *arguments.solvers], rows)
    if arguments.plot:
        plot(curves, arguments.sizes, arguments.plot)


if __name__ == "__main__":
    main()
