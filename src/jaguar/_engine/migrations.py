"""Brings a run's stored state up to date, for checkpoints and pickled optimizers alike."""

import math

from jaguar._base.typing import Floats, State


def migrate_run(state: State, version: int) -> State:
    """The state of a run from a file of that version, as this release would have written it.

    The point and the counts carry over. What a solver has since learnt to remember starts afresh.
    """
    if "hessian" in state and "counts" in state:
        return _multinomial_run(state)
    if version < 2 and "is_joint" in state:
        return _exact_linear_run(state)
    if version < 2 and "search" in state:
        state = _callable_run(state)
    if "descent" in (search := state.get("search", {})).get("start", {}):
        calls = state["searched"] - len(search["told"])
        return state | {"search": search | {"start": _with_one_stage(search["start"], calls)}}
    return state


def _exact_linear_run(state: State) -> State:
    """Version 1 held the insides of the one solver that there was. A new one starts at its best point."""
    (w, value), (rounds, evaluations, _) = state["best"], state["counts"]
    return _at_point(w, value, rounds, evaluations, state) | {
        "has_kinks": state["has_kinks"],
        "tol": state["tol"],
    }


def _multinomial_run(state: State) -> State:
    """In version 2 this loss had a solver of its own."""
    w, _, value = state["point"]
    return _at_point(w.ravel(), value, state["counts"][0], state["counts"][1], state)


def _at_point(w: Floats, value: float, rounds: int, evaluations: float, state: State) -> State:
    return {
        "best": [w, value, abs(value)],
        "cold_value": None,
        "has_kinks": False,
        "bound": -math.inf,
        "solver": None,
        "rounds": rounds,
        "evaluations": evaluations,
        "tol": None,
        "is_met": False,
        "is_final": False,
        "trace": state["trace"],
    }


def _callable_run(state: State) -> State:
    """Version 1 had other names, one best point, and no stage after the averages."""
    state = _renamed(state, shelved="partial", last_word="final")
    best, search = state["best"], state["search"]
    if "calibration" not in search:
        search = search | {"start": _quasi_newton(search["start"])}
    lowest = [] if best["point"] is None else [(best["point"], best["value"])]
    return state | {"search": search, "best": {"lowest": lowest}}


def _quasi_newton(snapshot: State) -> State:
    memory = _renamed(
        snapshot["memory"],
        bend="second_difference",
        span="max_tau",
        walls="failed_sides",
        height="first_magnitude",
    )
    return snapshot | {
        "memory": memory,
        "stop": {"tol": snapshot["tol"], "may_end_at_noise": False, "streak": snapshot["streak"]},
        "origin": {"x": memory["x"], "at_most": math.inf},
        "has_spikes": False,
        "restarts": None,
    }


def _with_one_stage(snapshot: State, calls: int) -> State:
    """Up to version 2 a snapshot had a slot for each stage, and held what is now in the memory."""
    descent = dict(snapshot["descent"])
    memory = snapshot["memory"] | {
        "gained": descent.pop("gained"),
        "origin": snapshot["origin"],
        "is_calibrated": snapshot["sweeps"] > 0 and not snapshot["sampled"],
        "has_spikes": snapshot["has_spikes"],
    }
    stage = ["descent", descent] if snapshot["sweeps"] else ["start", {}]
    if snapshot["restarts"]:
        stage = ["evolution", snapshot["restarts"]]
    elif averaging := snapshot["averaging"]:
        # Averages began anew since, and the start leads to them from the point reached.
        memory |= {"x": averaging["point"], "value": averaging["value"]}
        stage = ["start", {}] if snapshot["sampled"] else stage
    kept = {key: snapshot[key] for key in ("sweeps", "status", "stop")}
    return kept | {"calls": calls, "memory": memory, "stage": stage}


def _renamed(state: State, **names: str) -> State:
    return {names.get(key, key): value for key, value in state.items()}
