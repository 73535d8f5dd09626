"""Chooses the kind of step, from the work that each would take and from how the run has gone."""

import math

from jaguar._base.typing import Floats
from jaguar._linear.forcing import forced
from jaguar._linear.prox_newton import joint
from jaguar._linear.prox_newton.conjugate_gradients import ConjugateGradients
from jaguar._linear.prox_newton.coupled.step import CoupledStep
from jaguar._linear.prox_newton.fullest import dominant_columns
from jaguar._linear.prox_newton.joint import JointStep
from jaguar._linear.prox_newton.model import Setting, Step, StepFactory
from jaguar._linear.prox_newton.sweeps import Sweeps, full_work
from jaguar._problem.work import CHEAP, NARROW

STEPS: dict[str, StepFactory] = {
    kind.name: kind for kind in (Sweeps, JointStep, ConjugateGradients, CoupledStep)
}

# The joint rounds that a run is expected to need, on a smooth loss and at kinks.
_JOINT_ROUNDS, _JOINT_ROUNDS_AT_KINKS = 3, 8
# Before any sweep, a run is expected to need this many, with the copy by columns; and at most this many.
_FIRST_SWEEPS, _MOST_SWEEPS = 8, 10_000
# Conjugate gradients take over from sweeps that would need more than this many.
_SLOW_SWEEPS = 40
# A round of several predictors takes about this many passes.
_COUPLED_PASSES = 40


def first_step(setting: Setting, w: Floats) -> StepFactory:
    if setting.objective.loss.predictors > 1:
        return CoupledStep
    if kind := forced_step():
        return kind
    matrix = setting.space.matrix
    is_dense = matrix.pass_work < matrix.entries  # so that sweeps would need a copy several times its size
    if setting.space.is_smooth:
        is_narrow = matrix.n_features <= NARROW
        return ConjugateGradients if is_dense or is_narrow or dominant_columns(matrix) is not None else Sweeps
    if is_dense and joint.round_work(setting, w) < math.inf:
        return JointStep
    # A cold start says nothing of how many will be free.
    known = w if w[: setting.region.coupled].any() else None
    return JointStep if _joint_pays(setting, known, _FIRST_SWEEPS * full_work(setting)) else Sweeps


def better_step(setting: Setting, step: Step, w: Floats, rounds_left: float) -> StepFactory | None:
    """Another kind, if `step` would need `rounds_left` more rounds and the other less work."""
    if forced_step():
        return None
    if isinstance(step, JointStep):
        return None if _joint_pays(setting, w, _MOST_SWEEPS * full_work(setting)) else Sweeps
    if not isinstance(step, Sweeps):
        return None
    if setting.space.is_smooth:
        return ConjugateGradients if rounds_left > _SLOW_SWEEPS else None
    return JointStep if _joint_pays(setting, w, min(rounds_left, _MOST_SWEEPS) * step.work()) else None


def is_cheap(setting: Setting, w: Floats, work: float = 0.0) -> bool:
    """Whether nobody would miss the time of a joint round, after this much `work`."""
    if not setting.objective.is_plain:
        return _COUPLED_PASSES * setting.objective.loss.predictors * setting.space.matrix.entries <= CHEAP
    return forced_step() is not Sweeps and joint.round_work(setting, w) <= max(CHEAP, work / 8)


def forced_step() -> StepFactory | None:
    return STEPS.get(forced().removeprefix("packed "))


def _joint_pays(setting: Setting, w: Floats | None, work_of_sweeps: float) -> bool:
    allowance = work_of_sweeps / (_JOINT_ROUNDS_AT_KINKS if setting.space.stop.has_kinks else _JOINT_ROUNDS)
    return allowance > setting.space.matrix.pass_work and joint.round_work(setting, w) <= allowance
