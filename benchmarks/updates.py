"""Ten batches by updates, against a refit of them all and a fit of the last alone."""

from functools import partial

import numpy as np
from common import argument_parser, best_time, binary_task, click_log, print_table
from threadpoolctl import threadpool_limits

import jaguar

BATCHES = 10
SETS = ["click log", "a9a", "ipinyou", "imdb_tfidf", "news20", "reuters", "mnist.t"]


def measure(X, y, l1_ratio):
    """At C = 1, on shuffled rows of which a fifth are held out."""
    order = np.random.default_rng(0).permutation(len(y))
    test, train = np.split(order, [len(y) // 5])
    batches, whole = [(X[rows], y[rows]) for rows in np.array_split(train, BATCHES)], (X[train], y[train])

    def fit(rows, **options):
        return jaguar.fit(*rows, alpha=1 / len(rows[1]), l1_ratio=l1_ratio, **options)

    def held_out(model):
        return np.logaddexp(0, -y[test] * model.decision_function(X[test])).mean()

    model = fit(batches[0], updatable=True)
    for batch in batches[1:-1]:
        model = model.update(*batch)
    update, refit = partial(model.update, *batches[-1]), partial(fit, whole)
    last, updated, best = map(held_out, (fit(batches[-1]), update(), refit()))
    seconds = best_time(update)
    return (last - updated) / (last - best), seconds, seconds / best_time(refit)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--sets", nargs="+", default=SETS)
    arguments = parser.parse_args()
    tasks = (
        (name, click_log(6_000_000) if name == "click log" else binary_task(arguments.data, name))
        for name in arguments.sets
    )
    columns = ["share of the refit's gain", "seconds", "over the refit's"]
    with threadpool_limits(1):
        print_table(
            ["data", *(f"{penalty}: {column}" for penalty in ("ridge", "L1") for column in columns)],
            ([name, *measure(*task, 0), *measure(*task, 1)] for name, task in tasks),
        )
