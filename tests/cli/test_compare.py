"""`jaguar compare`, and the tuning in the benchmark of the paper's figures."""

import csv
import importlib
import io
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import reference
import scipy.optimize
from scipy import sparse
from scipy.optimize import OptimizeResult

import jaguar
from jaguar._cli.compare.curves import ErrorScale, describe_error
from jaguar._cli.compare.plan import Workload

DIRECTIONS = ("l2-smoothing", "l1-smoothing", "gaussian")
CONTENDERS = ("jaguar", "full", "coordinates", *DIRECTIONS, "coordinate-newton")
QUICK = ("--alpha", 0.1, "--max-evals", 200, "--seeds", 2)


@pytest.fixture
def compare(command):
    """Runs the command in a folder that holds data.svm, and returns its status, output and messages."""
    jaguar.save_libsvm("data.svm", *reference.make_data())

    return lambda *arguments: command(" ".join(["compare", *map(str, arguments)]))


def table_names(output):
    return tuple(line.split()[0] for line in output.split("\n\n")[1].splitlines()[1:])


def test_a_file_alone_compares_everything_and_writes_nothing(compare):
    status, output, messages = compare("data.svm")
    assert (status, messages) == (0, "")
    assert table_names(output) == CONTENDERS
    assert "gradient-descent, logistic loss, exact values" in output
    assert "3 seeds, 2,000 oracle calls each" in output
    assert [path.name for path in Path().iterdir()] == ["data.svm"]


def test_the_numbers_are_the_median_and_range_of_the_librarys_runs(compare):
    flags = "--alpha", 0.1, "--constraint", "l2-ball", "--radius", 0.5, "--noise", "round:4", "--tau", 0.05
    status, output, _ = compare("data.svm", *flags, "--max-evals", 300, "--csv", "errors.csv")
    assert status == 0
    rows = list(csv.DictReader(Path("errors.csv").read_text().splitlines()))

    X, y = reference.make_data()
    f = reference.objective(X, y, alpha=0.1)
    ball = {"type": "ineq", "fun": lambda w: 0.25 - w @ w}
    optimum = scipy.optimize.minimize(f, np.zeros(9), constraints=ball, tol=1e-13).fun
    problem = jaguar.LinearProblem(X, y, alpha=0.1, noise=jaguar.Rounding(4))
    for name in CONTENDERS:
        options = {"method": "frank-wolfe", "estimator": name, "tau": 0.05}
        options = {"method": name} if name == "coordinate-newton" else options
        options |= {"constraint": jaguar.L2Ball(0.5), "max_evals": 300, "tol": 0}
        values = np.array([f(jaguar.minimize(problem, seed=seed, **options).x) for seed in range(3)])
        lowest, median, highest = np.sort((values - optimum) / (np.log(2) - optimum))
        first, *_, last = ([*map(float, [*row.values()][1:])] for row in rows if row["estimator"] == name)
        assert first == [0, 1, 1, 1]
        assert last == pytest.approx([300, median, lowest, highest], rel=1e-4, abs=1e-8)
        assert re.search(rf"^{name} .*   {median:.1e}( \(.*\))?$", output, re.MULTILINE)


@pytest.mark.parametrize(
    ("flags", "setup"),
    [
        ("--constraint simplex", "frank-wolfe, logistic loss, simplex, exact"),
        ("--constraint l1-ball --noise gaussian:0.01", "stochastic-frank-wolfe, logistic loss, l1-ball, Gau"),
        ("--lower -1 --upper 1 --loss hinge --intercept", "frank-wolfe, hinge loss, box"),
        ("--loss huber --delta 2 --l1-ratio 0.1 --noise round:5", "gradient-descent, huber loss, values"),
        ("--constraint l2-ball --method stochastic-frank-wolfe", "stochastic-frank-wolfe, logistic"),
    ],
)
def test_the_method_suits_the_problem(compare, flags, setup):
    status, output, messages = compare("data.svm", *QUICK, *flags.split())
    assert (status, messages) == (0, "")
    assert re.search(f"method: +{setup}", output)
    assert table_names(output) == CONTENDERS


def test_coordinate_newton_pays_for_whole_values_as_the_others_do(compare):
    """Nine coordinates cannot be learned from eight values, though they can from eight looks at each row."""
    flags = "--alpha", 0.1, "--estimator", "coordinate-newton", "--max-evals", 8, "--seeds", 1, "--csv", "-"
    *_, last = csv.DictReader(io.StringIO(compare("data.svm", *flags)[1]))
    assert float(last["median"]) > 0.1


def test_an_lp_ball_is_compared_without_coordinate_newton(compare):
    status, output, _ = compare("data.svm", *QUICK, "--constraint", "lp-ball", "--power", 3, "--radius", 0.1)
    assert status == 0
    assert table_names(output) == CONTENDERS[:-1]


def test_named_estimators_run_once_each_and_the_numbers_can_replace_the_table(compare):
    named = "--estimator", "full", "--estimator", "coordinate-newton", "--estimator", "full"
    status, output, _ = compare("data.svm", *QUICK, *named, "--csv", "-")
    rows = [(row["estimator"], row["calls"]) for row in csv.DictReader(io.StringIO(output))]
    assert status == 0
    assert [name for name, calls in rows if calls == "200"] == ["full", "coordinate-newton"]


def test_the_plot_names_its_axes_and_every_curve(compare):
    pytest.importorskip("matplotlib")
    assert compare("data.svm", *QUICK, "--plot", "errors.svg")[0] == 0
    picture = Path("errors.svg").read_text(encoding="utf-8")
    assert [text for text in (*CONTENDERS, "oracle calls", "relative error") if text not in picture] == []


def test_many_classes_are_split_into_halves(compare):
    X, y = reference.make_data()
    jaguar.save_libsvm("grades.svm", X, y + 2 + np.arange(60) % 2)
    (_, many, _), (_, two, _) = compare("grades.svm", *QUICK), compare("data.svm", *QUICK)
    assert "labels 3 to 4 against 1 to 2" in many
    assert many.splitlines()[1:] == two.splitlines()[1:]
    Path("words.svm").write_text(
        re.sub("(?m)^1", "spam", re.sub("(?m)^-1", "ham", Path("data.svm").read_text()))
    )
    words = compare("words.svm", *QUICK)[1]
    assert "labels spam against ham" in words
    assert words.splitlines()[1:] == two.splitlines()[1:]


def test_a_wide_file_leaves_out_the_random_directions_and_says_so(compare):
    X = sparse.csr_matrix((np.ones(40), (np.arange(40), 500 * np.arange(1, 41) - 1)))
    jaguar.save_libsvm("wide.svm", X, np.arange(40) % 2)
    status, output, messages = compare("wide.svm", "--alpha", 0.1, "--seeds", 1)
    assert status == 0
    assert table_names(output) == ("jaguar", "full", "coordinates")
    assert re.fullmatch(
        "jaguar: left out .*l2-smoothing, l1-smoothing, gaussian, coordinate-newton; --estimator.*\n",
        messages,
    )


def test_the_default_budget_shrinks_as_the_data_grows():
    sizes = [Workload(rows, 100, 20 * rows, "frank-wolfe", None, True) for rows in (1_000, 30_000, 10**7)]
    assert [workload.budget(CONTENDERS) for workload in sizes] == [10_000, 2_000, 1_000]


def test_a_budget_within_one_sweep_gets_a_warning(compare):
    status, output, messages = compare("data.svm", "--max-evals", 3)
    assert status == 0
    assert "18 calls" in messages
    assert re.search(r"jaguar +1.0e\+00 +1.0e\+00", output)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--method frank-wolfe", "needs a constraint"),
        ("--method gradient-descent --constraint simplex", "cannot take a constraint"),
        ("--lower 0", "finite bounds"),
        ("--constraint simplex --upper 0.5", "bounds"),
        ("--constraint lp-ball --power 3 --estimator coordinate-newton", "cannot keep to"),
        ("--estimator spsa", "not one of"),
        ("--noise loud", "round:5"),
        ("--tau 0", "tau must be positive"),
        ("--alpha -1", "alpha"),
        ("--seeds 0", "--seeds"),
        ("--plot missing/errors.png", "missing"),
        ("--plot errors.txt", "picture format|matplotlib"),
        ("--plot -", "must be a file"),
        ("--csv data.svm", "overwritten"),
        ("--csv same.png --plot same.png", "overwritten"),
    ],
)
def test_a_wrong_flag_gets_one_line_before_the_file_is_read(compare, flags, complaint):
    Path("data.svm").write_text("this would be another error\n")
    status, output, messages = compare("data.svm", *flags.split())
    assert status != 0
    assert output == ""
    assert re.fullmatch(f"jaguar: error: .*({complaint}).*\n", messages)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "no rows"),
        ("1 1:1\n1 1:2\n", "two classes"),
        ("0.5 1:1\n1.7 1:2\n2.2 1:3\n", "--loss squared_error"),
        ("1 1:1\n-1 1:1\n", "already the optimum"),
    ],
)
def test_a_file_with_nothing_to_compare_gets_one_line(compare, text, complaint):
    Path("data.svm").write_text(text)
    status, _, messages = compare("data.svm")
    assert status == 1
    assert re.fullmatch(f"jaguar: error: .*{complaint}.*\n", messages)


def test_a_terminal_sees_progress(compare, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    _, output, messages = compare("data.svm", *QUICK)
    assert "/14" in messages
    assert "/14" not in output


def test_a_run_that_stops_keeps_its_error_and_one_that_diverges_is_marked():
    def result(status, calls, values):
        trace = OptimizeResult(nfev=np.array(calls), fun=np.array(values))
        return OptimizeResult(status=status, nfev=calls[-1], trace=trace)

    results = [
        result(jaguar.Status.MAX_EVALS, [0, 10, 20, 30], [5.0, 4.0, 3.0, 1.0]),
        result(jaguar.Status.STALLED, [0, 15], [5.0, 2.0]),
        result(jaguar.Status.NOT_FINITE, [0, 10, 20], [5.0, 9.0, 5.0]),
    ]
    curve = ErrorScale(start=5.0, optimum=1.0, resolution=1e-9).curve(results, 31)
    assert curve.calls.tolist() == [0, 10, 20, 30, 31]
    assert curve.errors.tolist() == [
        [1, 0.75, 0.5, 1e-9, 1e-9],
        [1, 1, 0.25, 0.25, 0.25],
        [1, 2, np.inf, np.inf, np.inf],
    ]
    assert describe_error(curve) == "2.5e-01 (1.0e-09 to diverged)"


@pytest.fixture
def benchmark_script(monkeypatch):
    folder = Path(__file__).parents[2] / "benchmarks"
    if not folder.is_dir():
        pytest.skip("the benchmarks are not here")
    monkeypatch.syspath_prepend(folder)
    yield importlib.import_module("paper")
    del sys.modules["paper"], sys.modules["common"]


@pytest.mark.parametrize("figure", [1, 2, 3])
def test_tuning_gives_each_estimator_the_same_runs_and_keeps_the_best(benchmark_script, figure):
    experiment = benchmark_script.EXPERIMENTS[figure]
    constraint = experiment.sets.get("L2 ball")
    panel = benchmark_script.Panel(experiment, *reference.make_data(), {}, constraint, 200)
    run, tried = panel.run, []

    def recorded_run(name, seed, factors):
        result = run(name, seed, factors)
        tried.append((benchmark_script.late_objective(result), factors))
        return result

    panel.run = recorded_run
    for estimator in benchmark_script.ESTIMATORS:
        tried.clear()
        chosen = benchmark_script.tune(panel, estimator, 9)
        assert len(tried) == 9
        assert set(tried[0][1].values()) == {1}
        assert chosen == min(tried, key=lambda trial: trial[0])[1]
