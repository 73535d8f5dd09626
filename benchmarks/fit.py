"""The time of a whole fit, from CSR on one core, over that of the fastest other solver to the same error."""

import itertools
from functools import cache

import common
import race
from common import binary_task, click_log
from peers import Task

import jaguar

CLASSIFIED = [
    "mushrooms",
    "a9a",
    "mnist.t",
    "news20",
    "imdb_tfidf",
    "20ng_tfidf_bigram",
    "ipinyou",
    "click log",
]
MANY_CLASSES = "news20, 20 classes"
CLASSIFIERS = [("logistic", 0), ("logistic", 1), ("hinge", 0), ("squared_hinge", 0), ("squared_hinge", 1)]
REGRESSIONS = [("insteval", "squared_error"), ("news20", "squared_error"), ("bemtpl97", "poisson")]
STRENGTHS = [0.1, 1.0, 10.0, 100.0]


def cases(is_whole):
    """Each data set, loss and penalty. Unless the grid `is_whole`, C and the intercept take turns."""
    pairs = [(name, *kind) for name in CLASSIFIED for kind in CLASSIFIERS]
    pairs += [(name, loss, l1_ratio) for name, loss in REGRESSIONS for l1_ratio in (0, 1, 0, 1)]
    settings = list(itertools.product([True, False], STRENGTHS))
    chosen = [
        (name, Task(loss, l1_ratio, C, intercept))
        for number, (name, loss, l1_ratio) in enumerate(pairs)
        for intercept, C in (settings if is_whole else [settings[3 * number % len(settings)]])
    ]
    # The cases in which the dual solvers and conjugate gradients of others are at their best.
    chosen += [(name, Task("hinge")) for name in ("news20", "ipinyou", "imdb_tfidf", MANY_CLASSES)]
    chosen += [("news20", Task("squared_hinge")), ("news20", Task()), ("click log", Task())]
    chosen += [("insteval", Task("squared_error", 0, 0.1, True))]
    return sorted(set(chosen))


@cache
def load(folder, name):
    if name == "click log":
        return click_log(3_000_000)
    if name in CLASSIFIED:
        return binary_task(folder, name)
    X, y = jaguar.load_libsvm(folder / f"{name.split(',')[0]}.svm.bz2")
    return (load(folder, "news20")[0] if name == MANY_CLASSES else X), y


if __name__ == "__main__":
    parser = race.argument_parser(__doc__, common.argument_parser)
    parser.add_argument("--sets", nargs="+", help="only these data sets")
    parser.add_argument("--all", action="store_true", help="every C, with and without an intercept")
    arguments = parser.parse_args()
    chosen = [case for case in cases(arguments.all) if not arguments.sets or case[0] in arguments.sets]
    results = race.run(((name, *load(arguments.data, name), task) for name, task in chosen), arguments)
    if arguments.plot:
        race.plot({"real data": results}, arguments.plot)
