"""The paper's three figures, with every estimator tuned by the same search."""

import math
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from common import argument_parser, binary_task, print_table

import jaguar
from jaguar._cli.compare.curves import describe_error, find_error_scale, run_contender
from jaguar._cli.compare.plot import draw_curves, label_figure
from jaguar._cli.plots import new_figure, save_figure
from jaguar._engine.paper import default_schedules

ESTIMATORS = ("jaguar", "full", "l2-smoothing")
NEWTON = "coordinate-newton"
ALPHA = 0.1
MODELS = {"SVM": {"loss": "hinge", "fit_intercept": True}, "logistic": {"loss": "logistic"}}
SETS = {"simplex": jaguar.Simplex(), "L2 ball": jaguar.L2Ball()}
CALLS = {"mushrooms": 10_000, "MNIST": 20_000}

# Tuning has a seed and a sample of the rows to itself, so no curve is the luckiest of several runs.
TUNING_SEED, TUNING_ROWS = 1000, {"mushrooms": 500, "MNIST": 200}
# Or slight gains from one factor would use up the trials of the others.
MOVES_IN_A_ROW = 3


@dataclass
class Experiment:
    file: str
    title: str
    method: str
    noise: object
    sets: dict


EXPERIMENTS = {
    1: Experiment(
        "frank-wolfe.png", "Frank-Wolfe, values rounded to 5 places", "frank-wolfe", jaguar.Rounding(5), SETS
    ),
    2: Experiment(
        "stochastic-frank-wolfe.png",
        "Stochastic Frank-Wolfe, Gaussian noise of 0.1, one-point feedback",
        "stochastic-frank-wolfe",
        jaguar.Gaussian(0.1),
        SETS,
    ),
    3: Experiment(
        "gradient-descent.png",
        "Gradient descent, values rounded to 5 places",
        "gradient-descent",
        jaguar.Rounding(5),
        {"": None},
    ),
}


class Panel:
    """One problem of an experiment, on which an estimator's defaults can be scaled."""

    def __init__(self, experiment, X, y, model, constraint, calls):
        self.method, self.options = experiment.method, {"constraint": constraint, "max_evals": calls}
        self.problem = jaguar.LinearProblem(X, y, alpha=ALPHA, noise=experiment.noise, **model)
        self.tau = jaguar.minimize(self.problem, method=self.method, constraint=constraint, max_iter=0).tau

    def defaults(self, estimator):
        """The schedules that the estimator has in this method, by the names of `minimize`'s keywords."""
        size, lipschitz = self.tau.size, self.problem._objective.lipschitz
        schedules = default_schedules(
            self.method, estimator, size, size if estimator == "full" else 1, lipschitz
        )
        return {name: decay for name, decay in schedules._asdict().items() if decay is not None}

    def run(self, name, seed, factors):
        settings = {} if name == NEWTON else {"tau": factors["tau"] * self.tau}
        for rate in factors.keys() - {"tau"}:
            settings[rate] = scaled(self.defaults(name)[rate], factors[rate])
        return run_contender(self.problem, name, self.method, seed=seed, **settings, **self.options)


def scaled(decay, factor):
    scale, offset, power = decay
    if power == 0:
        return factor * scale
    return lambda k: min(1.0, factor * scale / (k + offset) ** power)


def tune(panel, estimator, trials):
    """Factors on the step, the momentum and τ, from a compass search of `trials` runs."""
    knobs = (*panel.defaults(estimator), "tau")
    scores = {}

    def score(factors):
        key = tuple(factors.values())
        if key not in scores and len(scores) < trials:
            scores[key] = late_objective(panel.run(estimator, TUNING_SEED, factors))
        return scores.get(key, math.inf)

    best, stride = dict.fromkeys(knobs, 1.0), 4.0
    while len(scores) < trials and stride > 1.01:
        before = best
        for knob in knobs:
            for change in (stride, 1 / stride):
                start = best
                for _ in range(MOVES_IN_A_ROW):
                    if not score(best) > score(trial := best | {knob: best[knob] * change}):
                        break
                    best = trial
                if best != start:
                    break
        if best == before or stride > 2:
            stride = math.sqrt(stride)
    return best


def late_objective(result):
    """The mean over the last fifth of the calls, which one lucky step cannot lower."""
    if result.status == jaguar.Status.NOT_FINITE:
        return math.inf
    return result.trace.fun[result.trace.nfev >= 0.8 * result.nfev].mean()


def sample_rows(X, y, rows, seed):
    chosen = np.sort(np.random.default_rng(seed).permutation(y.size)[:rows])
    return X[chosen], y[chosen]


def compare(experiment, task, data, model, constraint, arguments):
    """Each contender's curve on one problem, and the factors that tuning chose."""
    setting = model, constraint, CALLS[task]
    pilot = Panel(experiment, *sample_rows(*data, TUNING_ROWS[task], TUNING_SEED), *setting)
    factors = {name: tune(pilot, name, arguments.trials) for name in ESTIMATORS}
    panel = Panel(experiment, *data, *setting)
    error_scale = find_error_scale(
        jaguar.LinearProblem(*data, alpha=ALPHA, **model), {"constraint": constraint, "bounds": None}
    )
    curves = {}
    for name in (*ESTIMATORS, NEWTON):
        results = [panel.run(name, seed, factors.get(name, {})) for seed in range(arguments.seeds)]
        curves[name] = error_scale.curve(results, CALLS[task])
    return curves, factors


def make_figure(number, tasks, arguments):
    experiment = EXPERIMENTS[number]
    columns = [(model, shape) for shape in experiment.sets for model in MODELS]
    figure = new_figure(10 if len(columns) > 2 else 8, 5.6)
    errors, choices = [], []
    for row, (task, data) in zip(figure.subplots(len(tasks), len(columns)), tasks.items(), strict=True):
        for axes, (model, shape) in zip(row, columns, strict=True):
            curves, factors = compare(
                experiment, task, data, MODELS[model], experiment.sets[shape], arguments
            )
            label = ", ".join(filter(None, (task, model, shape)))
            draw_curves(axes, curves)
            axes.set_title(label, fontsize="medium")
            errors.append([label, *map(describe_error, curves.values())])
            choices.append([label, *map(describe_factors, factors.values())])
    label_figure(figure, experiment.title)
    save_figure(figure, str(arguments.output / experiment.file))
    print(f"Figure {number}. {experiment.title}: the last relative error, median (range)\n")
    print_table(["problem", *ESTIMATORS, NEWTON], errors)
    print_table(["factors chosen", *ESTIMATORS], choices)


def describe_factors(factors):
    return ", ".join(f"{knob} {factor:.2g}" for knob, factor in factors.items())


def main():
    parser = argument_parser(__doc__)
    parser.add_argument("--output", type=Path, default="build/figures", help="(default: build/figures)")
    parser.add_argument("--figures", type=int, nargs="*", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--trials", type=int, default=12, help="runs to tune each curve; 0 keeps the defaults"
    )
    parser.add_argument("--mnist-rows", type=int, default=1000, help="of the 10,000 in mnist.t")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)

    started = time.perf_counter()
    tasks = {
        "mushrooms": binary_task(arguments.data, "mushrooms"),
        "MNIST": sample_rows(*binary_task(arguments.data, "mnist.t"), arguments.mnist_rows, 0),
    }
    for number in arguments.figures:
        make_figure(number, tasks, arguments)
    print(f"{time.perf_counter() - started:.0f} s, of which {time.process_time():.0f} s on the processor")


if __name__ == "__main__":
    main()
