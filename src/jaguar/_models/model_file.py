"""What a model's file or pickle holds, and the one place where that of earlier versions is migrated."""

from typing import Any

import numpy as np

from jaguar._base.memory import memory_limit
from jaguar._base.status import MESSAGES, Status
from jaguar._base.typing import Floats, State

VERSION = 2
KIND = "model"


def migrate(content: State, version: int) -> State:
    """The content of a file or a pickle of an earlier version, as this one would have written it."""
    if version < 2:
        content = content | {
            "lower_bound": np.full(len(content["objective"]), -np.inf),
            "message": MESSAGES[Status(content["status"])],
            "feature_names": None,
            "has_offset": False,
            "label_form": None,
        }
    return content


def pack_weights(coef: Floats) -> Floats | State:
    """The weights, or the places and values of those that are not 0, whichever is smaller."""
    place_type = np.min_scalar_type(coef.size)
    if np.count_nonzero(coef) * (coef.itemsize + place_type.itemsize) >= coef.nbytes:
        return coef
    # Each feature's weights stand together, which is the layout that a sparse product reads.
    by_feature = coef.T.ravel()
    places = np.flatnonzero(by_feature)
    return {"shape": list(coef.shape), "places": places.astype(place_type), "values": by_feature[places]}


def unpack_weights(packed: Any) -> Floats:
    if not isinstance(packed, dict):
        return np.asarray(packed, np.float64)
    outputs, features = map(int, packed["shape"])
    if min(outputs, features) < 0 or 8 * outputs * features > memory_limit().bytes:
        raise ValueError(f"it declares {outputs:,} by {features:,} weights, and {memory_limit()}")
    places, values = np.asarray(packed["places"]), np.asarray(packed["values"])
    if places.dtype.kind != "u" or places.shape != values.shape:
        raise ValueError("its weights and their places do not match")
    by_feature = np.zeros(features * outputs)
    by_feature[places] = values
    return by_feature.reshape(features, outputs).T
