"""`jaguar demo`, `train` and `predict`, as a user runs them."""

import gzip
import json
import os
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import reference
from command import IN_A_PROCESS
from numpy.testing import assert_allclose, assert_array_equal

import jaguar
from jaguar_c import kernels

X, y = reference.make_data()
COUNTS, CLASSES = reference.make_data("poisson")[1], np.arange(60) % 3
NUMBERS = np.arange(60) % 4 / 2
on_posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and terminals")


@pytest.fixture(autouse=True)
def files(command):
    for name, targets in {"data": y, "counts": COUNTS, "classes": CLASSES}.items():
        jaguar.save_libsvm(name, X, targets)
    np.savetxt("numbers", NUMBERS)


def test_the_demo_trains_on_generated_data(command):
    status, out, err = command("demo --method coordinate-newton")
    assert (status, err) == (0, "")
    assert all(words in out for words in ("Generated", "objective", "held-out accuracy", "steps per second"))
    assert float(out.split()[-3].rstrip("%")) > 85
    assert out.split()[-2] == "-"  # The default solver takes no steps that compare with the paper's.


@pytest.mark.parametrize("name", ["", "demo", "train", "predict", "inspect", "export", "compare"])
def test_help_has_examples(command, name):
    status, out, _ = command(f"{name} --help")
    assert status == 0
    assert f"    jaguar {name}" in out.partition("Example")[2]


@pytest.mark.parametrize("name", kernels.supported())
def test_the_version_names_the_kernel_that_the_environment_forces(name):
    environment = os.environ | {"JAGUAR_KERNEL": name}
    out = subprocess.check_output([*IN_A_PROCESS, "--version"], env=environment, text=True)
    assert out == f"jaguar {jaguar.__version__} ({name} kernels)\n"


@pytest.mark.parametrize(
    ("flags", "targets", "settings"),
    [
        ("data", y, {}),
        ("classes --class-weight balanced --jobs 2", CLASSES, {"class_weight": "balanced"}),
        (
            "data -C 0.5 --no-intercept --l1-ratio 1",
            y,
            {"alpha": 1 / 30, "fit_intercept": False, "l1_ratio": 1},
        ),
        (
            "data --loss hinge --alpha 0.1 --lower -0.1",
            y,
            {"loss": "hinge", "alpha": 0.1, "bounds": (-0.1, None)},
        ),
        (
            "data --loss squared-hinge --constraint simplex",
            y,
            {"loss": "squared_hinge", "constraint": jaguar.Simplex()},
        ),
        ("counts --loss squared_error --upper 0", COUNTS, {"loss": "squared_error", "bounds": (None, 0)}),
        ("counts --loss poisson", COUNTS, {"loss": "poisson"}),
        ("counts --loss tweedie --power 1.2", COUNTS, {"loss": jaguar.Tweedie(1.2)}),
        ("classes --class-weight 0=2,2.0=0.5", CLASSES, {"class_weight": {0: 2, 2: 0.5}}),
        ("data --weights numbers", y, {"sample_weight": NUMBERS}),
        ("counts --loss huber --delta 2", COUNTS, {"loss": jaguar.Huber(2)}),
        ("counts --loss pinball --quantile 0.9", COUNTS, {"loss": jaguar.Pinball(0.9)}),
        ("data --constraint lp-ball --power 3 --radius 2", y, {"constraint": jaguar.LpBall(3, 2)}),
        (
            "data --method gradient-descent --noise round:5",
            y,
            {"method": "gradient-descent", "noise": jaguar.Rounding(5)},
        ),
        (
            "data --method stochastic-frank-wolfe --constraint l1-ball --seed 4",
            y,
            {"method": "stochastic-frank-wolfe", "constraint": jaguar.L1Ball(), "seed": 4},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_train_gives_the_librarys_model_and_predict_its_predictions(command, flags, targets, settings):
    expected, data = jaguar.fit(X, targets, max_iter=40, tol=0, **{"seed": 0} | settings), flags.split()[0]
    assert command(f"train {flags} --max-iter 40 --tol 0 model")[::2] == (0, "")
    assert_array_equal(jaguar.LinearModel.load("model").coef, expected.coef)
    status, out, err = command(f"predict {data} model predictions")
    assert (status, err) == (0, "")
    assert_array_equal(np.loadtxt("predictions"), expected.predict(X))
    if expected.classes is None:
        assert f"mean squared error {np.mean((expected.predict(X) - targets) ** 2):.6g}" in out
    else:
        assert f"({np.sum(expected.predict(X) == targets)}/60)" in out


def test_json_and_the_plot_report_the_run(command):
    jaguar.save_libsvm("test", X[:20], -y[:20])
    status, out, err = command("train data model --test test --json --plot curve.png")
    summary, model = json.loads(out), jaguar.LinearModel.load("model")
    assert (status, err, summary["converged"]) == (0, "", True)
    objective = reference.objective(X, y, fit_intercept=True)
    assert summary["objective"] == pytest.approx(objective(np.append(model.coef, model.intercept)))
    assert summary["train_accuracy"] == np.mean(model.predict(X) == y)
    assert summary["test_accuracy"] == np.mean(model.predict(X[:20]) == -y[:20])
    assert Path("curve.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_that_stops_short_says_so_and_resumes(command):
    flags = "--method gradient-descent --checkpoint run --max-iter"
    assert "warning: The fit did not converge" in command(f"train data model {flags} 50").err
    command(f"train data model {flags} 100")
    expected = jaguar.fit(X, y, method="gradient-descent", max_iter=100, tol=0, seed=0)
    assert_array_equal(jaguar.LinearModel.load("model").coef, expected.coef)
    # A run that started afresh would end at 10.
    _, out, err = command(f"train data model {flags} 10 --json")
    assert json.loads(out)["iterations"] == 100
    assert_array_equal(jaguar.LinearModel.load("model").coef, expected.coef)
    assert "the run stays in run," in err


def test_a_finished_run_names_all_the_checkpoints_that_stay(command):
    Path("run").touch()
    assert "stays in run and run.1 to run.2," in command("train classes --checkpoint run").err
    assert sorted(map(str, Path().glob("run*"))) == ["run", "run.1", "run.2"]


def test_probabilities_go_to_standard_output_and_the_report_beside_them(command):
    command("train classes model")
    _, out, err = command("predict classes model --probability")
    header, *lines = out.splitlines()
    assert header == "labels 0 1 2"
    assert_allclose(np.loadtxt(lines)[:, 1:], jaguar.LinearModel.load("model").predict_proba(X))
    assert err.startswith("accuracy")


def test_the_model_remembers_the_base_and_the_width(command):
    Path("zero").write_text("1 0:1\n2 1:1\n3 2:1\n")
    Path("narrow").write_text("2 1:1\n")
    Path("wide").write_text("3 2:1 9:5\n")
    command("train zero model")
    assert command("predict narrow model") == (0, "2\n", "accuracy 100.00% (1/1)\n")
    status, out, err = command("predict wide model")
    assert (status, out) == (0, "3\n")
    assert "warning: wide: dropped 1 entry" in err
    command("train data one-based")
    assert "pass --zero-based" in command("predict zero one-based").err


def test_compressed_standard_input_trains_and_predicts():
    packed = gzip.compress(Path("data").read_bytes())
    subprocess.run([*IN_A_PROCESS, "train", "-", "model"], input=packed, check=True)
    out = subprocess.check_output([*IN_A_PROCESS, "predict", "-", "model"], input=packed)
    assert_array_equal(np.array(out.split(), float), jaguar.fit(X, y).predict(X))


def test_predict_needs_no_more_memory_for_a_longer_file(command):
    command("train data model")
    peaks = []
    for copies in (600, 3000):
        Path("long").write_bytes(Path("data").read_bytes() * copies)
        tracemalloc.start()
        out = command("predict long model predictions --jobs 1").out
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert f"/{60 * copies})" in out
    assert peaks[1] < 1.3 * peaks[0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train missing", "'missing' does not exist"),
        ("train bad", "bad, line 2: '1:x'"),
        ("train empty", "empty has no rows"),
        ("train multilabel", "one label for each row"),
        ("train data --max-features 5", "raise --max-features"),
        ("train data --los hinge", "No such option"),
        ("train data --loss svm", "'svm' is not one of logistic"),
        ("train data --alpha 1 -C 1", "--alpha or -C, not both"),
        ("train data -C 0", "-C must be"),
        ("train data --radius 3", "--radius needs --constraint"),
        ("train data --noise 5", "of the form round:5"),
        ("train data --loss poisson", "negative values"),
        ("train data --constraint simplex --upper 0.01", "share no point"),
        ("train data data", "both DATA and MODEL"),
        ("train data classes", "classes holds LIBSVM data"),
        ("train - --test -", "standard input cannot be both"),
        # These are found before the file is read.
        ("train bad --alpha -1", "alpha must be"),
        ("train bad --method frank-wolfe", "needs a constraint"),
        ("train bad folder/model", "folder/model: No such file"),
        ("train bad --checkpoint folder/run", "folder/run: No such file"),
        ("train bad --plot curve.txt", "picture format"),
        ("predict data data", "not a jaguar model"),
        ("predict bad hinge", "bad, line 2"),
        ("predict empty hinge", "empty has no rows"),
        ("predict data hinge --probability", "only the logistic loss"),
        ("predict data hinge hinge", "both MODEL and OUTPUT"),
        ("export hinge out --format pmml", "not one of liblinear"),
        ("tran", "No such command"),
        ("train nothing-*.svm", "No data file matches"),
        ("train data counts classes", "a pattern for DATA goes in quotes"),
        ("train bad --class-weight 1:2", "LABEL=W"),
        ("train bad --class-weight 1=-2", "LABEL=W"),
        ("train bad --class-weight 1=2,1=3", "two weights"),
        ("train data --class-weight 0=2", "--class-weight has the label 0.0, which is not in data"),
        ("train bad --class-weight 1=2 --loss huber", "--class-weight is for classification"),
        ("train data --weights three", "three has 3 numbers, and data has 60 rows"),
        ("train data --offset three", "three has 3 numbers, and data has 60 rows"),
        ("predict data hinge --offset three", "three has 3 numbers, and data has 60 rows"),
        ("train bad --weights negative", "negative: the weight of row 2 is negative"),
        ("train bad --weights counts", "counts holds rows of LIBSVM data"),
        ("train data three --weights three --force", "both --weights and MODEL"),
        ("train - --weights -", "standard input cannot be both DATA and --weights"),
        ("train bad --test-offset three", "--test-offset needs"),
        ("train bad --checkpoint three --force", "three is not a jaguar checkpoint"),
        ("train bad --increasing 5-2", "of the form 1-23"),
        ("train bad --increasing 1-4,3", "the index 3 twice"),
        ("train bad --decreasing 7", "two or more"),
        ("train data --decreasing 0-2", "--decreasing has the index 0, and data has the features 1 to 9"),
        ("train data --increasing 1-99999999999999", "the features 1 to 9"),
        ("train bad --step fast", "neither a number nor 'corrective'"),
        ("train bad --power 1.5", "--power goes with"),
        ("train bad --loss tweedie --power 3", "--power must be"),
        ("train bad --loss tweedie --constraint lp-ball --power 1.5", "only one of them"),
        ("train data --loss gamma", "data has zero or negative values"),
        ("predict data hinge --decision --probability", "not both"),
        ("train bad --search -C 1", "--search chooses alpha"),
        ("train bad --scoring r2", "--scoring needs"),
        ("train bad --cv 3 --scoring r2", "for this task"),
        ("train data --cv 61", "more folds than"),
        ("train bad --memory lots", "--memory must be a size"),
        ("train bad --cache three", "three is a file"),
        ("train bad --cache kept --increasing 1,2", "need the rows in this machine's memory"),
        ("train bad --cache=", "--cache is empty"),
        ("train . --cache kept", "the files in kept would be read as a part of DATA"),
        ("train data --memory 1kB --tau 0.1", "cannot take --tau,"),
        ("train bad --increasing 1-3 --constraint l1-ball", "not with --constraint l1-ball"),
        ("train bad --increasing 1-3 --method frank-wolfe", "use --method coordinate-newton"),
        ("train bad --multilabel --loss poisson", "--multilabel needs a loss for classes"),
        ("train words --loss poisson", "words has words for labels"),
        ("inspect data", "not a jaguar model"),
        ("train -s 0 data", "use --loss logistic"),
        ("train -s 5 data", "use --loss squared-hinge --l1-ratio 1"),
        ("train -s 21 data", "use --loss"),
        ("train -B 1 data", "--intercept"),
        ("train -v 5 data", "--cv"),
        ("train -w1 2 data", "--class-weight"),
        ("train -w-1 2 data", "--class-weight"),
        ("train -e 0.01 data", "--tol"),
        ("train -q data", "--json"),
        ("train -C data model", "--search"),
        ("predict -b 1 data hinge", "--probability"),
    ],
)
def test_a_mistake_gets_one_line(command, line, message):
    texts = {"bad": "1 1:1\n2 1:x\n", "empty": "", "multilabel": "1,2 1:1\n", "words": "a 1:1\nb 2:1\n"}
    for name, text in (texts | {"three": "1\n2\n3\n", "negative": "1\n-1\n"}).items():
        Path(name).write_text(text)
    jaguar.fit(X, y, "hinge", tol=0.1).save("hinge")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, out, err = command(line)
    assert status in (1, 2)
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_bad_test_file_costs_no_model_and_a_bad_row_no_predictions(command):
    Path("bad").write_text("1 1:x\n")
    Path("predictions").write_text("1\n")
    assert "bad, line 1" in command("train data model --test bad").err
    assert "bad, line 1" in command("predict bad model predictions").err
    assert jaguar.LinearModel.load("model").status == jaguar.Status.CONVERGED
    assert Path("predictions").read_text() == "1\n"


@on_posix
@pytest.mark.parametrize(
    ("data", "has_finished_model", "stop", "status"),
    [("data", False, "SIGINT", 130), ("classes", True, "SIGINT", 130), ("classes", False, "SIGTERM", 143)],
)
def test_a_signal_to_stop_saves_the_model_so_far(command, data, has_finished_model, stop, status):
    if has_finished_model:
        command("train data model")
    finished = has_finished_model and Path("model").read_bytes()
    line = f"train {data} model --method gradient-descent --tol 0 --max-time 60 --checkpoint run"
    with subprocess.Popen([*IN_A_PROCESS, *line.split()], stderr=subprocess.PIPE, text=True) as process:
        while not Path("run").exists() and process.poll() is None:
            time.sleep(0.05)
        time.sleep(0.3)
        process.send_signal(getattr(signal, stop))
        err = process.communicate(timeout=30)[1]
    saved = "model.interrupted" if has_finished_model else "model"
    assert process.returncode == status
    assert not list(Path().glob(".*"))
    assert f"the model so far is saved as {saved}" in err
    assert jaguar.LinearModel.load(saved).coef.any()
    assert "was interrupted" in command(f"predict {data} {saved}").err
    assert not has_finished_model or Path("model").read_bytes() == finished


@on_posix
def test_progress_goes_to_a_terminal_and_results_to_standard_output():
    import pty
    import termios

    terminal, attached = pty.openpty()
    termios.tcsetwinsize(attached, (24, 100))
    out = subprocess.check_output([*IN_A_PROCESS, "train", "data", "--json"], stderr=attached)
    assert b"sweeps" in os.read(terminal, 1 << 16)
    assert json.loads(out)["converged"]
    os.close(terminal)
    os.close(attached)


def test_a_closed_pipe_ends_predict_quietly(command):
    command("train data model")
    Path("long").write_bytes(Path("data").read_bytes() * 1000)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*IN_A_PROCESS, "predict", "long", "model"], **pipes) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 1
