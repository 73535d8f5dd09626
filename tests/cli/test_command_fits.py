"""`jaguar train` with folds, orders, and rows that are not in memory."""

import gzip
import json
import mmap
import os
import re
import sys
from pathlib import Path
from pipes import Pipe

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal

import jaguar

X, y = reference.make_data()
COUNTS, CLASSES = reference.make_data("poisson")[1], np.arange(60) % 3


@pytest.fixture(autouse=True)
def files(command):
    for name, targets in {"data": y, "counts": COUNTS, "classes": CLASSES}.items():
        jaguar.save_libsvm(name, X, targets)
    np.savetxt("numbers", 1 + np.arange(60) % 4 / 2)


def train(command, flags):
    status, out, err = command(f"train {flags} model --json")
    assert status == 0, err
    return json.loads(out), jaguar.LinearModel.load("model"), err


def test_the_gap_bounds_the_distance_from_the_optimum(command):
    optimum = jaguar.fit(X, y, alpha=0.01, tol=1e-12).objective[0]
    figures, _, _ = train(command, "data --alpha 0.01 --max-iter 1")
    assert figures["gap"] == figures["objective"] - figures["lower_bound"]
    assert 0 < figures["objective"] - optimum <= figures["gap"]
    assert re.search(r"gap: +proven at most \S+e-\d+ above", command("train data --alpha 0.01").out)


def test_leaving_one_out_scores_each_row_with_a_model_of_the_others(command):
    Path("few").write_text("".join(Path("counts").read_text().splitlines(keepends=True)[:12]))
    figures, model, _ = train(command, "few --loss squared-error --alpha 0.5 --cv 12 --n-features 9")
    errors = []
    for row, others in enumerate(~np.eye(12, dtype=bool)):
        fold = jaguar.fit(X[:12][others], COUNTS[:12][others], "squared_error", alpha=0.5)
        errors.append((fold.predict(X[[row]])[0] - COUNTS[row]) ** 2)
    assert_allclose(sorted(-np.array(figures["cv_scores"])), sorted(errors), atol=1e-2)
    assert figures["cv_score"] == pytest.approx(-np.mean(errors), rel=1e-3)
    assert_array_equal(
        model.coef, train(command, "few --loss squared-error --alpha 0.5 --n-features 9")[1].coef
    )
    assert re.search(r"cv: +accuracy \d+\.\d\d%, over 3 held-out folds", command("train data --cv 3").out)


def test_folds_score_a_quantile_by_its_own_loss(command):
    figures = train(command, "counts --loss pinball --quantile 0.9 --cv 2")[0]
    assert figures["cv_scoring"] == "neg_mean_loss"


def test_a_search_trains_at_the_best_alpha_and_draws_the_path(command):
    figures, model, _ = train(command, "data --l1-ratio 1 --search --cv 2 --scoring roc-auc --plot path.svg")
    path = jaguar.fit_path(X, y, cv=2, scoring="roc_auc", l1_ratio=1, seed=0)
    assert figures["alpha"] == model.settings["alpha"] == pytest.approx(path.best_alpha)
    assert_allclose(figures["search_scores"], path.scores)
    assert model.objective == pytest.approx(path.model().objective, rel=1e-6)
    assert "best alpha" in Path("path.svg").read_text(encoding="utf-8")


def test_a_search_takes_groups_and_the_rule_of_one_standard_error(command):
    groups = np.arange(len(y)) // 7
    np.savetxt("groups", groups)
    figures = train(command, "data --search --cv 3 --groups groups --rule 1se")[0]
    path = jaguar.fit_path(X, y, cv=3, groups=groups, rule="1se", seed=0)
    assert_allclose(figures["search_scores"], path.scores)
    assert figures["alpha"] == pytest.approx(path.best_alpha)
    np.savetxt("groups", groups[1:])
    assert "there must be one for each" in command("train data --cv 3 --groups groups").err
    assert "--rule needs --search" in command("train data --cv 3 --rule 1se").err


@pytest.mark.parametrize("zero_based", [False, True])
def test_orders_are_in_the_files_own_indices(command, zero_based):
    jaguar.save_libsvm("data", X, y, zero_based=zero_based)
    rising, falling = ("0-3", "8,5-6") if zero_based else ("1-4", "9,6-7")
    model = train(command, f"data --alpha 0.01 --increasing {rising} --decreasing {falling} --upper 1")[1]
    orders = [jaguar.Monotone(range(4)), jaguar.Monotone([8, 5, 6], increasing=False)]
    assert_array_equal(
        model.coef, jaguar.fit(X, y, alpha=0.01, constraint=orders, bounds=(None, 1), seed=0).coef
    )
    assert (np.diff(model.coef[0, :4]) >= 0).all()
    assert (np.diff(model.coef[0, [8, 5, 6]]) <= 0).all()


def test_the_corrective_step_reaches_the_optimum(command):
    flags = "data --constraint l2-ball --radius 0.5"
    figures, model, _ = train(command, f"{flags} --method frank-wolfe --step corrective")
    assert (figures["converged"], model.settings["step"]) == (True, "corrective")
    assert figures["objective"] == pytest.approx(train(command, flags)[0]["objective"], rel=1e-5)


@pytest.mark.parametrize(
    "flags",
    [
        "data -C 1 --weights numbers --class-weight 1=3",
        "classes --loss multinomial --alpha 0.01",
        "counts --loss poisson --offset numbers --alpha 0.01",
    ],
)
def test_rows_that_do_not_fit_go_to_disk_and_give_the_same_model(command, flags):
    expected, model, err = train(command, f"{flags} --memory 1MB")
    assert (expected["iteration_unit"], err) == ("sweep", "")
    figures, sharded, err = train(command, f"{flags} --memory 20kB --plot curve.png")
    assert re.fullmatch(r"jaguar: \w+ does not fit in 20 kB of memory, so it is cached on disk\n", err)
    assert (figures.keys(), figures["iteration_unit"]) == (expected.keys(), "round")
    shared = [
        "rows",
        "features",
        "nonzeros",
        "alpha",
        "objective",
        *filter(re.compile("train_").match, figures),
    ]
    assert [figures[name] for name in shared] == pytest.approx([expected[name] for name in shared], rel=1e-3)
    assert_allclose(sharded.coef, model.coef, atol=1e-2)


def test_standard_input_that_does_not_fit_loses_no_row(command, monkeypatch):
    monkeypatch.setattr(sys, "stdin", Pipe(gzip.compress(Path("data").read_bytes()), 500))
    figures, _, err = train(command, "- --memory 10kB --alpha 0.01 --jobs 1")
    assert "standard input does not fit" in err
    assert figures["rows"] == 60
    assert figures["objective"] == pytest.approx(jaguar.fit(X, y, alpha=0.01).objective[0])


@pytest.mark.parametrize("flags", ["--alpha 0.01 --cv 2", "--search --cv 2", "--alpha 0.01 --multilabel"])
def test_folds_and_several_labels_give_the_same_figures_from_disk(command, flags):
    expected, model, _ = train(command, f"data {flags}")
    figures, streamed, err = train(command, f"data {flags} --memory 20kB")
    assert "does not fit" in err
    assert_allclose(streamed.coef, model.coef, atol=1e-2)
    for name in {"alpha", "cv_score", "cv_scores", "train_accuracy", "objective"} & expected.keys():
        assert figures[name] == pytest.approx(expected[name], rel=1e-4)


@pytest.mark.parametrize("flags", ["--increasing 1,2", "--method gradient-descent --max-iter 9 --tol 0"])
def test_what_needs_memory_keeps_to_a_given_limit_and_passes_the_default(command, monkeypatch, flags):
    status, _, err = command(f"train data {flags} --memory 20kB")
    assert (status, "error: data does not fit in 20 kB of memory, and" in err) == (1, True)
    if not hasattr(os, "sysconf"):
        pytest.skip("the machine's memory cannot be made to look small")
    small = {"SC_PHYS_PAGES": 41_000 // mmap.PAGESIZE}
    monkeypatch.setattr(os, "sysconf", lambda name, sysconf=os.sysconf: small.get(name) or sysconf(name))
    figures, _, err = train(command, f"data {flags}")
    assert (figures["rows"], "trying with more" in err) == (60, True)


def test_the_width_counts_toward_the_memory(command):
    assert train(command, "data --memory 1MB --n-features 100")[0]["iteration_unit"] == "sweep"
    assert train(command, "data --memory 1MB --n-features 10000")[0]["iteration_unit"] == "round"


@pytest.mark.parametrize("flag", ["--weights", "--offset"])
def test_too_few_numbers_for_rows_on_disk_are_counted(command, flag):
    np.savetxt("three", [1, 2, 3])
    status, _, err = command(f"train data --cache kept {flag} three")
    assert (status, f"{flag} has 3 numbers, and data has 60 rows" in err) == (1, True)


@pytest.mark.parametrize("flags", ["--scheduler=", "--scheduler cluster --cache kept"])
def test_a_mistaken_scheduler_is_refused_before_any_connection(command, monkeypatch, flags):
    monkeypatch.setattr(
        pytest.importorskip("distributed"), "Client", lambda *_, **__: pytest.fail("it would connect")
    )
    status, _, err = command(f"train data {flags}")
    assert (status, "--scheduler" in err) == (2, True)


def test_a_cache_is_kept(command):
    figures, _, err = train(command, "data --cache kept --checkpoint run")
    assert figures["iteration_unit"] == "round"
    assert any(Path("kept").iterdir())
    assert "the run stays in run," in err


def test_a_cluster_reads_the_rows(command):
    distributed = pytest.importorskip("distributed")
    settings = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **settings) as cluster:
        flags = f"--alpha 0.01 --scheduler {cluster.scheduler_address}"
        figures, _, _ = train(command, f"data --test data {flags}")
        status, _, err = command(f"train missing {flags}")
    assert figures["objective"] == pytest.approx(jaguar.fit(X, y, alpha=0.01).objective[0])
    assert (figures["test_rows"], "train_rows" in figures) == (60, False)
    assert (status, err) == (1, "jaguar: error: missing: No such file or directory\n")
