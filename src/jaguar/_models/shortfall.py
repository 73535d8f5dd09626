"""What to tell the user of a fit that ended short of its tolerance."""

import numpy as np

from jaguar._base.status import MESSAGES, Status
from jaguar._engine.options import COORDINATE_NEWTON, CORRECTIVE
from jaguar._models.model import LinearModel

_BUDGETS = {Status.MAX_ITER: "max_iter", Status.MAX_EVALS: "max_evals", Status.MAX_TIME: "max_time"}


def shortfall(model: LinearModel) -> str | None:
    """Why the fit ended, how far from the optimum it is at most, and what to change. None if all is well."""
    if model.status == Status.CONVERGED or (model.status in _BUDGETS and model.settings["tol"] == 0):
        return None
    return " ".join(
        filter(None, ["The fit did not converge.", model.message, _distance(model), _advice(model)])
    )


def _distance(model: LinearModel) -> str | None:
    with np.errstate(invalid="ignore"):
        gaps = np.maximum(model.objective - model.lower_bound, 0)
    if not np.isfinite(gaps).all():
        return None
    worst = int(gaps.argmax())
    gap, value = float(gaps[worst]), float(model.objective[worst])
    share = f" ({100 * gap / abs(value):.3g}%)" if value else ""
    whose = "The objective"
    if gaps.size > 1 and model.classes is not None:
        whose = f"The class furthest off is {model.classes.tolist()[worst]!r}. Its objective"
    return f"{whose}, {value:.6g}, is at most {gap:.3g}{share} above the optimum."


def _advice(model: LinearModel) -> str | None:
    if model.status not in _BUDGETS:
        # A solver that knows more than its status has said what to change.
        return (
            "Check the scale of X and y, or raise alpha." if model.message == MESSAGES[model.status] else None
        )
    advice = f"Raise {_BUDGETS[model.status]}, or raise tol if that is near enough."
    if model.settings["method"] != COORDINATE_NEWTON and model.settings.get("step") != CORRECTIVE:
        advice += " The paper's methods are slow to reach it; 'coordinate-newton' is faster where it applies."
    return advice
