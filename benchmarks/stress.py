"""Whether success and the lower bound are true, on seeded problems with independent optima."""

import argparse
import sys
import warnings
from collections import defaultdict
from pathlib import Path

from common import print_table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from awkward import awkward_problem, judge
from combinations import FALSE_SUCCESS, FAULTS, trial

# A small fit should take no more processor seconds than this.
SLOW = 2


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


def awkward(seeds):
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


def combinations(seeds):
    """Ordinary data, under every combination of the options of a fit."""
    verdicts = {}
    for seed in seeds:
        problem, verdict = trial(seed)
        verdicts[seed] = verdict
        if verdict.faults or verdict.warning or verdict.seconds > SLOW:
            print(f"seed {seed}: {problem}: {verdict.faults}, {verdict}", file=sys.stderr)
    found = {fault: [seed for seed in seeds if fault in verdicts[seed].faults] for fault in FAULTS}
    found["warning"] = [seed for seed in seeds if verdicts[seed].warning]
    rows = [
        [name, f"{len(hits)}, or {len(hits) / len(seeds):.1%}", str(hits)] for name, hits in found.items()
    ]
    slowest = sorted(seeds, key=lambda seed: -verdicts[seed].seconds)[:3]
    rows.append(["slowest", ", ".join(f"{verdicts[seed].seconds:.1f} s" for seed in slowest), str(slowest)])
    print_table(["outcome", f"of {len(seeds)} problems", "seeds"], rows)


if __name__ == "__main__":
    parts = {"awkward": awkward, "combinations": combinations}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=800)
    arguments = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        for part in arguments.parts:
            parts[part](range(arguments.first, arguments.first + arguments.count))
