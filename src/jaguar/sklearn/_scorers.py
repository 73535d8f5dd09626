"""Fits scikit-learn's scorers to the held-out rows of a search."""

import copy
import inspect
from typing import Any

from sklearn import get_config
from sklearn.utils.metadata_routing import get_routing_for_object

from jaguar._models.task import Task


def knowing_classes(scorer: Any, task: Task) -> Any:
    """A metric infers the classes from the held-out rows, which may lack one, unless it is told them."""
    if task.data.classes is None or task.label_form is not None or not hasattr(scorer, "_score_func"):
        return scorer
    classes, parameters = task.data.classes, inspect.signature(scorer._score_func).parameters
    known = {}
    # For a metric of predicted labels, such as F1, `labels` would change what is averaged.
    if "labels" in parameters and scorer._response_method != "predict":
        known["labels"] = classes
    positive = parameters.get("pos_label")
    if positive is not None and classes.size == 2 and positive.default not in classes.tolist():
        known["pos_label"] = classes.tolist()[1]
    scorer = copy.copy(scorer)
    scorer._kwargs = known | scorer._kwargs
    return scorer


def declines_weights(scorer: Any) -> bool:
    """Whether, under metadata routing, it asks for none of the fit's sample weights."""
    if not get_config()["enable_metadata_routing"]:
        return False
    request = get_routing_for_object(scorer).score.requests.get("sample_weight")
    return request not in (None, True, "sample_weight")
