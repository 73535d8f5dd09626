"""Chooses the solver of a linear problem without noise, from cheap statistics and from progress."""

from jaguar._linear.dual.solver import DualAscent, first_anchors
from jaguar._linear.interior_point import InteriorPoint
from jaguar._linear.prox_newton import joint
from jaguar._linear.prox_newton.model import Setting, StepFactory
from jaguar._linear.prox_newton.solver import ProxNewton
from jaguar._linear.workspace import CHEAP_WORK, NARROW, ROW_WORK, Solver, Workspace
from jaguar._problem.products import RowProducts
from jaguar_c.differences import inner

# The interior-point method is expected to need this many rounds, each with this much work for a row; and at
# most this many passes over the entries, with conjugate gradients.
_INTERIOR_ROUNDS, _INTERIOR_ROW_WORK, _INTERIOR_PASSES = 12, 60, 1000
# A row's feedback is its curvature times its squared norm over alpha. Proximal Newton is expected to need
# this many passes, times this power of 1 plus the mean feedback, which counts up to a limit.
_NEWTON_PASSES, _NEWTON_POWER, _MOST_FEEDBACK = 25, 0.3, 1e3
# Dual ascent is quick below this mean feedback. It may be so beyond, with this many features for a row.
_LOW_FEEDBACK, _WIDE = 0.5, 0.5
# Even then it takes about ten passes, so Newton's method wins if a joint round costs at most this many.
_QUICK_JOINT = 8


def choose_solver(space: Workspace, last: Solver | None, step: StepFactory | None) -> Solver:
    """The first solver, or the one to follow the `last`, ready at the workspace's best point."""
    solver: Solver | None = None
    if space.options.tau is None and not isinstance(last, InteriorPoint):
        _look_for_kinks(space)
        if last is None and step is None:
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
    if space.options.tau is None:
        _look_for_kinks(space)  # now, or a later round would count these evaluations again
    if name == DualAscent.name:
        return DualAscent(space)
    return (ProxNewton if name == ProxNewton.name else InteriorPoint)(space, step)


def _look_for_kinks(space: Workspace) -> None:
    space.stop.has_kinks |= space.shape.two_lines is not None


def _has_exact_step(space: Workspace) -> bool:
    return space.region.coupled <= NARROW or (space.is_smooth and space.proof.is_tight)


def _dual_ascent(space: Workspace) -> DualAscent | None:
    objective, matrix, setting = space.objective, space.matrix, Setting(space)
    if not (setting.is_smooth and space.proof.is_tight and objective.feature_weights is None):
        return None
    joint_work, pass_work = joint.work(setting), matrix.entries + ROW_WORK * matrix.n_rows
    if joint_work <= CHEAP_WORK / 2:
        return None
    if space.shape.two_lines is not None:
        interior_work = _INTERIOR_ROUNDS * (joint_work + _INTERIOR_ROW_WORK * matrix.n_rows)
        return DualAscent(space, min(interior_work, _INTERIOR_PASSES * pass_work))
    is_newton_quick, has_flat_side = joint_work <= _QUICK_JOINT * pass_work, space.shape.has_flat_side()
    if (is_newton_quick and not has_flat_side) or (probe := first_anchors(space)) is None:
        return None
    norms = RowProducts(matrix, space.threads).squared_norms()
    feedback = inner(norms, probe.curvatures) / matrix.n_rows / objective.l2
    patience = _NEWTON_PASSES * (1 + min(feedback, _MOST_FEEDBACK)) ** _NEWTON_POWER * pass_work
    is_wide = matrix.n_features >= max(_WIDE * matrix.n_rows, NARROW)
    if not is_newton_quick and (feedback <= _LOW_FEEDBACK or is_wide):
        return DualAscent(space, patience, probe, feedback)
    return DualAscent(space, patience, probe, feedback, needs_few_rows=True) if has_flat_side else None
