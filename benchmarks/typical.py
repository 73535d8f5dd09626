"""The race on embeddings, a tall table, a wide array, a click log and `reuters`."""

import common
import numpy as np
import race
from common import binary_task, click_log, dense_table
from peers import Task


def cases(folder):
    for shape, kind in [((40_000, 512), np.float32), ((1_000_000, 28), np.float64)]:
        X, y = dense_table(*shape, kind)
        name = f"{shape[0]:,} × {shape[1]:,}, {X.dtype}"
        yield name, X, np.sign(y), Task("logistic", 0, 1.0, True)
        yield name, X, y, Task("squared_error", 0, 1.0, True)
    yield "1,000 × 20,000, float64", *dense_table(1000, 20_000), Task("squared_error", 1, 1.0, True)
    X, y = dense_table(100, 5)
    yield "100 × 5, float64", X, np.sign(y), Task("logistic", 0, 1.0, True)
    yield "click log, 6M entries", *click_log(6_000_000), Task("logistic", 1, 1.0, True)
    for task in (Task("logistic", 1, 10.0), Task("hinge")):
        yield "reuters", *binary_task(folder, "reuters"), task


if __name__ == "__main__":
    arguments = race.argument_parser(__doc__, common.argument_parser).parse_args()
    race.run(cases(arguments.data), arguments)
