"""Chooses the solver of a linear problem without noise, from cheap statistics and from progress."""

from jaguar._linear.dual.solver import DualAscent, first_anchors
from jaguar._linear.forcing import forced
from jaguar._linear.interior_point import InteriorPoint
from jaguar._linear.prox_newton import joint
from jaguar._linear.prox_newton.model import Setting, StepFactory
from jaguar._linear.prox_newton.solver import ProxNewton
from jaguar._linear.prox_newton.steps import forced_step
from jaguar._linear.workspace import Solver, Workspace
from jaguar._problem import work
from jaguar._problem.work import NARROW
from jaguar_c.differences import inner

# A row's feedback is its curvature times its squared norm over alpha. Dual ascent is quick below this mean
# feedback. It may be so beyond, with this many features for a row.
_LOW_FEEDBACK, _WIDE = 0.5, 0.5
# Even then it takes about ten passes, so Newton's method wins if a joint round costs at most this many.
_QUICK_JOINT = 8


def choose_solver(space: Workspace, last: Solver | None, step: StepFactory | None) -> Solver:
    """The first solver, or the one to follow the `last`, ready at the workspace's best point."""
    solver: Solver | None = None
    _look_for_kinks(space)
    has_choice = space.options.tau is None and space.objective.loss.is_scalar and not forced_step()
    if has_choice and not isinstance(last, InteriorPoint):
        if last is None and step is None and forced() != InteriorPoint.name:
            solver = _dual_ascent(space)
        if (
            solver is None
            and space.shape.two_lines is not None
            and (step is not None or _has_exact_step(space))
        ):
            solver = InteriorPoint(space, step)
    solver = solver or ProxNewton(space, step)
    solver.begin()
    return solver


def make_solver(space: Workspace, name: str, step: StepFactory | None) -> Solver:
    """The solver that a checkpoint names."""
    _look_for_kinks(space)  # now, or a later round would count these evaluations again
    if name == DualAscent.name:
        return DualAscent(space)
    return (ProxNewton if name == ProxNewton.name else InteriorPoint)(space, step)


def _look_for_kinks(space: Workspace) -> None:
    is_open = space.options.tau is None and space.objective.loss.is_scalar
    space.stop.has_kinks |= is_open and space.shape.two_lines is not None


def _has_exact_step(space: Workspace) -> bool:
    return space.region.coupled <= NARROW or (space.is_smooth and space.proof.is_tight)


def _dual_ascent(space: Workspace) -> DualAscent | None:
    ridge, matrix, is_forced = space.penalty.uniform_ridge, space.matrix, forced() == DualAscent.name
    if not (space.is_smooth and space.proof.is_tight and ridge):
        return None
    joint_work, pass_work = joint.round_work(Setting(space)), work.of_pass(matrix.pass_work, matrix.n_rows)
    if space.options.tol is None and joint_work <= work.CHEAP and not is_forced:  # it will be polished
        return None
    if space.shape.two_lines is not None:
        return DualAscent(space, work.interior_point_would_take(joint_work, pass_work, matrix.n_rows))
    is_wide = matrix.n_features >= _WIDE * matrix.n_rows  # and then worth a copy by rows
    is_newton_quick = joint_work <= _QUICK_JOINT * pass_work or not (matrix.suits_rows or is_wide)
    if (is_newton_quick and not is_forced) or (probe := first_anchors(space)) is None:
        return None
    norms = matrix.shared("squared norms", matrix.squared_norms)
    feedback = inner(norms, probe.curvatures) / matrix.n_rows / ridge
    if feedback <= _LOW_FEEDBACK or is_wide or is_forced or space.shape.has_flat_side():
        return DualAscent(space, work.newton_would_take(feedback, pass_work), probe, feedback)
    return None
