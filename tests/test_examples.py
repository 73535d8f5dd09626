"""The scripts in examples/ run, and what they find is right."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_portfolio_is_near_the_least_risk(capsys):
    example = runpy.run_path(str(EXAMPLES / "portfolio.py"))
    weights, start, sectors = example["result"].x, example["start"], example["sectors"]
    assert "these weights" in capsys.readouterr().out
    assert weights.sum() == pytest.approx(1, abs=1e-12)
    assert 0 <= weights.min() <= weights.max() <= 0.35
    assert min(*(sectors.A @ weights - sectors.lb), *(sectors.ub - sectors.A @ weights)) >= 0

    def risk(w):
        return example["shortfall"](w, seed=2, days=20_000)

    total = optimize.LinearConstraint(np.ones(start.size), 1, 1)
    limits = {"bounds": optimize.Bounds(0, 0.35), "constraints": [total, sectors]}
    assert risk(weights) < 1.03 * optimize.minimize(risk, start, method="SLSQP", **limits).fun


def test_the_robustness_check_finds_a_real_weakness(capsys):
    pytest.importorskip("sklearn")
    example = runpy.run_path(str(EXAMPLES / "robustness.py"))
    assert capsys.readouterr().out.count("becomes a") >= 4
    changed = example["image"] + example["result"].x
    assert example["classifier"].predict([changed]) != example["answer"]
    assert np.linalg.norm(example["result"].x) <= example["radius"] + 1e-12
    assert -1e-12 <= changed.min() <= changed.max() <= 1 + 1e-12


def test_the_policy_is_priced_near_its_true_cost(capsys):
    example = runpy.run_path(str(EXAMPLES / "insurance.py"))
    assert "price" in capsys.readouterr().out
    assert example["expected"] == pytest.approx(example["truth"], rel=0.1)
    steps = example["relativities"].filter(like="bonus_malus=", axis=0)
    assert steps["estimate"].is_monotonic_increasing
    truth = np.exp(0.07 * np.arange(12))
    assert ((steps["lower"] <= truth) & (truth <= steps["upper"])).sum() >= 11


def test_the_pumps_intervals_hold_the_true_effects(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(EXAMPLES / "survival.py"))
    assert "seal=rubber" in capsys.readouterr().out
    assert (tmp_path / "survival.png").stat().st_size
    table = example["summary"].to_frame()
    for name, effect in example["EFFECTS"].items():
        assert abs(table.estimate[name] - effect) < 3 * table.std_error[name] < 0.25
    assert example["rival"].log_likelihood < example["summary"].log_likelihood


def test_the_click_model_keeps_up_with_a_refit_and_is_served(tmp_path, monkeypatch):
    pytest.importorskip("onnxruntime")
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(EXAMPLES / "clicks.py"))
    updated, refit, last = example["losses"].values()
    assert last - updated > 0.9 * (last - refit) > 0
    assert example["served"] == pytest.approx(example["model"].predict_proba([["1042", "7", 0]]), abs=1e-6)
