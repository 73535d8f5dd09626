"""What to tell the user of a fit that ended short of its tolerance."""

import numpy as np

from jaguar._base.status import MESSAGES, Status
from jaguar._engine.options import COORDINATE_NEWTON, CORRECTIVE
from jaguar._models.fitted import Fitted

_BUDGETS = {Status.MAX_ITER: "max_iter", Status.MAX_EVALS: "max_evals", Status.MAX_TIME: "max_time"}
# A gap of this share of the objective says little more than that no loss is negative.
_LOOSE = 0.9


def shortfall(model: Fitted) -> str | None:
    """Why the fit ended, how far from the optimum it is at most, and what to change. None if all is well."""
    if model.status == Status.CONVERGED or (model.status in _BUDGETS and model.settings["tol"] == 0):
        return None
    return " ".join(
        filter(None, ["The fit did not converge.", model.message, _distance(model), _advice(model)])
    )


def _distance(model: Fitted) -> str | None:
    if not np.isfinite(model.objective).all():
        return None
    gaps = np.maximum(model.objective - model.lower_bound, 0)
    if not np.isfinite(gaps).all():
        return "Nothing is proven about its distance from the optimum."
    worst = int(gaps.argmax())
    gap, value = float(gaps[worst]), float(model.objective[worst])
    whose = "The objective"
    if gaps.size > 1 and model.classes is not None:
        kind = "label" if model.multilabel else "class"
        whose = f"The {kind} furthest off is {model.classes.tolist()[worst]!r}. Its objective"
    if gap >= _LOOSE * abs(value):
        return f"{whose}, {value:.6g}, is at most {gap:.3g} above the optimum, though that bound is loose."
    return f"{whose}, {value:.6g}, is at most {gap:.3g} ({100 * gap / abs(value):.3g}%) above the optimum."


def _advice(model: Fitted) -> str | None:
    settings = model.settings
    if model.status == Status.NOT_FINITE and settings["loss"] == "function":
        return "Make the loss finite at predictions of 0 and near them."
    if model.status not in _BUDGETS:
        # A solver that knows more than its status has said what to change.
        return (
            "Check the scale of X and y, or raise alpha." if model.message == MESSAGES[model.status] else None
        )
    budget = _BUDGETS[model.status]
    # A default budget is one that the user has never seen.
    beyond = f" above {int(model.n_iter.max())}" if budget == "max_iter" and settings[budget] is None else ""
    advice = f"Raise {budget}{beyond}, or raise tol if the model is good enough."
    if settings["method"] != COORDINATE_NEWTON and settings.get("step") != CORRECTIVE:
        advice += " The paper's methods converge slowly; method='auto' is usually much faster."
    return advice
