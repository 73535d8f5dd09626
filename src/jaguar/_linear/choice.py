"""Chooses the solver of a linear problem without noise, from cheap statistics and from how the last one did."""

from jaguar._linear.interior_point import InteriorPoint
from jaguar._linear.prox_newton import joint
from jaguar._linear.prox_newton.model import StepFactory
from jaguar._linear.prox_newton.solver import ProxNewton
from jaguar._linear.workspace import Solver, Workspace


def choose_solver(space: Workspace, last: Solver | None, step: StepFactory | None) -> Solver:
    """The first solver, or the one to follow the `last`, ready at the workspace's best point."""
    name = ProxNewton.name
    if space.options.tau is None and last is None and space.shape.two_lines is not None:
        space.stop.has_kinks = True
        if step is not None or space.region.coupled <= joint.MOST_FEATURES:
            name = InteriorPoint.name
    solver = make_solver(space, name, step)
    solver.begin()
    return solver


def make_solver(space: Workspace, name: str, step: StepFactory | None) -> Solver:
    return ProxNewton(space, step) if name == ProxNewton.name else InteriorPoint(space, step)
