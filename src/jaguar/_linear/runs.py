"""Chooses the run for a linear objective."""

from dataclasses import replace

from jaguar._base.typing import Floats
from jaguar._constraints.region import Region
from jaguar._engine.options import NewtonLimits, Options
from jaguar._engine.run import DrivenRun
from jaguar._linear.constrained.corrective import CorrectiveStep
from jaguar._linear.constrained.polyhedral import PolyhedralStep
from jaguar._linear.convergence.evaluator import Evaluator
from jaguar._linear.evaluator import MemoryEvaluator
from jaguar._linear.exact_run import ExactRun
from jaguar._linear.noisy_run import NoisyRun
from jaguar._linear.paper_run import PaperRun
from jaguar._linear.prox_newton.model import StepFactory
from jaguar._linear.prox_newton.reduced.step import ReducedStep
from jaguar._linear.sharded.evaluator import ShardedEvaluator
from jaguar._problem.data import Data
from jaguar._problem.links import SOFTMAX
from jaguar._problem.loss import Loss
from jaguar._problem.noise import Gaussian, Rounding
from jaguar._problem.objective import Objective
from jaguar._problem.penalty import Penalty
from jaguar._problem.problem import Problem
from jaguar._problem.rows import Rows

# Under noise a call of coordinate Newton costs O(m + d), and a step of the paper's methods need not.
_WIDE = 2000


def newton_limits(objective: Problem) -> NewtonLimits:
    is_noisy = objective.noise is not None
    return NewtonLimits(takes_batch=is_noisy, is_last_resort=is_noisy and objective.size > _WIDE)


def make_problem(
    data: Rows, loss: Loss, penalty: Penalty, has_intercept: bool, noise: Rounding | Gaussian | None
) -> Problem:
    if isinstance(data, Data):
        return Objective(data, loss, penalty, has_intercept, noise)
    return Problem(data, loss, penalty, has_intercept)


def evaluator_of(problem: Problem) -> Evaluator:
    return MemoryEvaluator(problem) if isinstance(problem, Objective) else ShardedEvaluator(problem)


def check_takes(
    loss: Loss,
    noise: Rounding | Gaussian | None,
    region: Region,
    options: Options,
    feature: str | None = None,
) -> None:
    """Refuses what only the solvers of a plain problem honour. A `feature` of the fit makes it another."""
    is_softmax = loss.link is SOFTMAX and loss.predictors > 1
    refused = {
        "a constraint other than bounds": is_softmax and region.shape is not None,
        "noise": noise is not None,
        "tau": options.tau is not None and not loss.is_scalar,
        "the paper's methods or their options": options.is_papers,
    }
    whose = feature or ("this loss" if loss.is_declared else f"the {loss.name} loss")
    for name, is_given in refused.items():
        if is_given and (feature or not loss.is_scalar or loss.targets > 1):
            advice = "; 'logistic', one class against the rest, can" if is_softmax and not feature else ""
            raise ValueError(f"{whose} cannot take {name}{advice}")


def arranged_for(objective: Problem, options: Options) -> Problem:
    """The objective with its rows in the order that the method wants, for all the classes to share."""
    if not isinstance(objective, Objective) or (not options.is_papers and objective.noise is None):
        return objective
    return replace(objective, data=objective.data.sorted_by_class())


def make_linear_run(
    objective: Objective,
    x0: Floats,
    region: Region,
    options: Options,
    threads: int = 1,
    is_traced: bool = True,
) -> DrivenRun:
    """The default method may use `threads`, and spends no evaluation on the trace unless `is_traced`."""
    if options.is_papers:
        return PaperRun(objective, x0, region, options)
    if objective.noise is not None:
        return NoisyRun(objective, x0, region, options)
    step: StepFactory | None = None if region.polyhedron is None else PolyhedralStep
    if not (objective.is_plain or objective.is_plain_softmax):
        step = ReducedStep
    if options.corrective:
        (region, x0), step = region.repeated(objective.loss.predictors).with_hull(x0), CorrectiveStep
    return ExactRun(objective, x0, region, options, threads=threads, is_traced=is_traced, step=step)
