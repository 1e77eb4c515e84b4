"""Scaling to limits, and planning on temperature, on analytic fields."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import differential_evolution

from hpcplan.errors import CaseError
from hpcplan.planning import Heat, Planner
from tests.planning.problems import SAR_OPTIMIZERS, optimizer, reference_sar
from tests.thermal.bodies import heated_problem, pennes_of


@pytest.fixture(scope="module")
def body():
    return heated_problem()


@contextmanager
def planner_of(body, **settings):
    model, problem = body
    with pennes_of(model, **settings) as pennes:
        yield Planner(replace(problem, heat=Heat(pennes))), pennes


def temperature(plan):
    return plan.volumes["temperature"].values


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"perfusion": "temperature"},
        {"duration_s": 900, "time_step_s": 100, "initial_c": 37, "cooling_s": 200},
        {"duration_s": 900, "time_step_s": 100, "perfusion": "temperature"},
    ],
)
def test_the_returned_drive_heats_healthy_tissue_to_its_limit(body, settings):
    problem = body[1]
    with planner_of(body, max_healthy_c=44, **settings) as (planner, pennes):
        plan = planner.plan(optimizer("eigenvalue", mode_shares=[2, 1]), power_w=1)
        power = (problem.density * reference_sar(problem, plan.drive, plan.share))[problem.body]
        np.testing.assert_allclose(temperature(plan)[problem.body], pennes.heated(power).final, atol=1e-3)
    metrics, target = plan.metrics, temperature(plan)[problem.target]
    assert temperature(plan)[problem.healthy].max() == pytest.approx(44, abs=1e-3)
    assert metrics["healthy_peak_c"] == pytest.approx(44, abs=1e-3)
    assert metrics["absorbed_power_w"] == pytest.approx(power.sum() * problem.grid.spacing**2, rel=1e-5)
    for percent in (10, 50, 90):
        assert np.mean(target > metrics[f"t{percent}"]) == pytest.approx(percent / 100, abs=1 / len(target))
    levels, hotter = (plan.arrays[name].values for name in ("temperature_c", "target_hotter_percent"))
    np.testing.assert_allclose(hotter, 100 * (target > levels[:, None]).mean(axis=1), atol=1e-9)


def test_the_peak_in_time_is_what_is_limited(body):
    settings = {"duration_s": 900, "time_step_s": 100, "schedule": [{"from_s": 500, "power_percent": 0}]}
    with planner_of(body, max_healthy_c=44, **settings) as (planner, _):
        plan = planner.plan(optimizer("eigenvalue"))
    assert plan.metrics["healthy_peak_c"] == pytest.approx(44, abs=1e-3)
    assert np.nanmax(temperature(plan)) < 43.5


def test_limits_differ_by_tissue_and_may_hold_in_the_target(body):
    problem = body[1]
    flank = problem.regions["flank"] & problem.healthy
    with planner_of(body, max_healthy_c=44, max_tissue_c={"flank": 38}) as (planner, _):
        plan, by_sar = (planner.plan(optimizer(name)) for name in ("temperature", "thq"))
    assert temperature(plan)[flank].max() == pytest.approx(38, abs=1e-3)
    assert plan.metrics["healthy_peak_c"] < 44.001
    assert plan.metrics["t90"] > by_sar.metrics["t90"] + 0.5
    with planner_of(body, max_target_c=41) as (planner, _):
        assert planner.plan(optimizer("thq")).metrics["target_peak_c"] == pytest.approx(41, abs=1e-3)
    with planner_of(body, max_healthy_c=30) as (planner, _), pytest.raises(CaseError, match="no power at all"):
        planner.plan(optimizer("thq"))


@pytest.mark.parametrize(("goal", "percent"), [("t90", 10), ("t50", 50)])
def test_temperature_beats_the_sar_optimizers_and_a_global_search(body, goal, percent):
    problem = body[1]
    with planner_of(body, max_healthy_c=44) as (planner, pennes):
        plans = [planner.plan(optimizer(name, goal=goal)) for name in ("temperature", "temperature-switched")]
        single, switched = (plan.metrics[goal] for plan in plans)
        names = SAR_OPTIMIZERS - {"thq-swarm", "thq-coverage", "thq-switched"}
        assert single >= max(planner.plan(optimizer(name)).metrics[goal] for name in names)
        assert switched >= max(single, planner.plan(optimizer("thq-switched")).metrics[goal]) - 1e-4
        score = independent_score(problem, pennes, percent)
    assert score(plans[0].drive) == pytest.approx(single, abs=1e-3)
    assert single > evolve(score, len(problem.fields)) - 0.01


def independent_score(problem, pennes, percent):
    """The percentile of each drive at the limit, from plain solves and none of the planner's code."""
    fields = (problem.fields[:, 0] * np.sqrt(problem.conductivity / 2))[:, problem.body].astype(complex)
    fields *= 100 / np.abs(fields).max()
    cold, healthy, target = pennes.unheated.final, problem.healthy[problem.body], problem.target[problem.body]

    def rise(power):
        return pennes.heated(power).final - cold

    forms = np.array([rise((a.conj() * b).real) + 1j * rise((a.conj() * b).imag) for a in fields for b in fields])

    def score(drives):
        rises = ((drives.conj()[:, :, None] * drives[:, None]).reshape(len(drives), -1) @ forms).real
        scale = (rises[:, healthy] / (44 - cold[healthy])).max(axis=1, keepdims=True)
        return np.percentile(cold[target] + rises[:, target] / scale, percent, axis=1)

    return score


def evolve(score, channels):
    def cost(parts):
        return -score(parts[:channels].T + 1j * np.insert(parts[channels:], 0, 0, axis=0).T)

    bounds = [(0, 1)] + [(-1, 1)] * (2 * channels - 2)
    options = {"vectorized": True, "updating": "deferred", "polish": False, "recombination": 0.9}
    return -differential_evolution(cost, bounds, maxiter=250, tol=1e-6, rng=0, **options).fun


@pytest.mark.parametrize(("name", "options"), [("temperature", {}), ("temperature-switched", {"max_modes": 2})])
def test_temperature_keeps_to_the_amplifiers(body, name, options):
    limits = {"dead_channels": [1], "max_channel_share": 0.4, "phase_step_deg": 45}
    with planner_of(body, max_healthy_c=44) as (planner, _):
        plan, by_sar = planner.plan(optimizer(name, **limits, **options)), planner.plan(optimizer("thq", **limits))
    powers = np.abs(plan.drive) ** 2
    assert not powers[:, 1].any()
    assert (powers <= 0.4000001 * powers.sum(axis=1, keepdims=True)).all()
    np.testing.assert_allclose(np.sin(4 * np.angle(plan.drive[powers > 0])), 0, atol=1e-9)
    assert plan.metrics["t90"] >= by_sar.metrics["t90"]
