"""Whether success and the lower bound are true, on seeded awkward problems with independent optima."""

import argparse
import sys
import warnings
from collections import defaultdict
from pathlib import Path

from common import print_table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from awkward import awkward_problem, judge

# A success is false if its error is this many times what `tol` allows.
FALSE_SUCCESS = 10


def summary(name, verdicts):
    errors = [verdict.error for verdict in verdicts if verdict.success]
    return [
        name,
        len(verdicts),
        sum(error > FALSE_SUCCESS for error in errors),
        max(errors, default=0.0),
        sum(verdict.overshoot > 0 for verdict in verdicts),
        len(verdicts) - len(errors),
    ]


def main(seeds):
    verdicts = defaultdict(list)
    for seed in seeds:
        problem = awkward_problem(seed)
        result = problem.solve()
        verdict = judge(problem, result, problem.reference())
        verdicts[problem.kind].append(verdict)
        if not verdict.success or verdict.error > FALSE_SUCCESS or verdict.overshoot > 0:
            print(f"seed {seed}: {problem}: {result.status.name}, {verdict}", file=sys.stderr)
    verdicts["all"] = [verdict for kind in verdicts.values() for verdict in kind]
    print_table(
        ["kind", "problems", "false successes", "worst success, in tol", "bounds too high", "warnings"],
        (summary(*entry) for entry in verdicts.items()),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=720)
    arguments = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        main(range(arguments.first, arguments.first + arguments.count))
