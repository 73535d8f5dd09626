"""What a model's file or pickle holds, and the one place where that of earlier versions is migrated."""

from typing import Any

import numpy as np

from jaguar._base.memory import memory_limit
from jaguar._base.status import MESSAGES, Status
from jaguar._base.typing import Floats, State

VERSION = 3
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
    if version < 3:  # Every column was a number, even one of categories such as "1000".
        content = content | {"_levels": {}, "shared": {}, "_earlier": None}
    return content


def check_fields(fields: State) -> None:
    """Raises ValueError for what would otherwise fail, or mislead, only when the model is used."""
    classes, order = fields["classes"], fields["settings"].get("tie_order")
    if classes is not None and not (isinstance(classes, np.ndarray) and classes.ndim == 1 and classes.size):
        raise ValueError("its classes are no list of labels")
    if fields["label_form"] not in (None, "dense", "sparse", "tuples"):
        raise ValueError("the form of its labels is not known")
    places = [] if classes is None else list(range(classes.size))
    if order is not None and (np.asarray(order).dtype.kind != "i" or sorted(order) != places):
        raise ValueError("its order of ties does not fit its classes")
    for name in ("objective", "lower_bound", "n_iter"):
        if np.ndim(fields[name]) != 1 or np.asarray(fields[name]).dtype.kind not in "iuf":
            raise ValueError(f"its {name} is no list of numbers")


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
