from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from oracles import FLUXES

import lwr_gym
from lwr_gym import BoundaryController

GRID = np.linspace(0, 1, 40_001)
STEP = GRID[1]


def constraints(flux, u_star, side, w, trace):
    """g and k as the paper prints them."""
    s, z = (w, trace) if side == "left" else (trace, w)
    area = flux.primitive(z) - flux.primitive(s)
    return (s - u_star) * flux(s) - (z - u_star) * flux(z) + area, s * flux(s) - z * flux(z) + area


def admissible_grid(flux, u_star, side):
    curvature, slope = flux.second_derivative(GRID), flux.derivative(GRID)
    if side == "left":
        return GRID[GRID * curvature + slope >= 0]
    return GRID[(GRID - u_star) * curvature + slope <= 0]


@pytest.mark.parametrize("name", [name for name in FLUXES if name != "trapezoid"])
@pytest.mark.parametrize("side", ["left", "right"])
def test_agrees_with_brute_force(name, side):
    flux, rng, seen = FLUXES[name], np.random.default_rng(0), Counter()
    size = flux.capacity
    for u_star in flux.critical_density * np.array([0.3, 0.7, 1.0, 1.3]):
        controller = BoundaryController(flux, u_star, side, alpha=0.7, beta=1.3)
        w = admissible_grid(flux, u_star, side)
        for _ in range(30):
            trace, V, B = rng.random(), size * 0.2 * rng.random() ** 3, size * rng.normal(0, 0.15)
            g, k = constraints(flux, u_star, side, w, trace)
            density, status = controller.solve(trace, V, B)
            own_g, own_k = constraints(flux, u_star, side, density, trace)
            barrier = k <= 1.3 * B
            both = barrier & (g <= -0.7 * V)
            seen[status] += 1
            assert np.abs(w - density).min() <= 1.5 * STEP
            if both.any():
                assert status == "optimal"
                assert density == pytest.approx(w[both][0], abs=1.5 * STEP)
                assert max(own_g + 0.7 * V, own_k - 1.3 * B) <= 1e-10
            elif barrier.any():
                assert status == "stability_relaxed"
                assert own_g <= g[barrier].min() + 1e-10
                assert own_k <= 1.3 * B + 1e-10
            else:
                assert status == "infeasible"
                assert own_k <= k.min() + 1e-10
    assert set(seen) == {"optimal", "stability_relaxed", "infeasible"}


def test_the_solution_may_lie_in_the_second_interval():
    flux = FLUXES["split"]
    controller = BoundaryController(flux, 0.3, "left", alpha=1.0)
    g, _ = constraints(flux, 0.3, "left", 0.12, 0.0)  # 0.12 lies in the gap
    assert controller.solve(0.0, -g, 1.0) == (controller.admissible[1][0], "optimal")


def test_class_k_functions_replace_gains():
    flux = FLUXES["greenshields"]
    curved = BoundaryController(flux, 1 / 3, "left", alpha=lambda V: V**2, beta=np.sqrt)
    linear = BoundaryController(flux, 1 / 3, "left", alpha=1.0, beta=1.0)
    for sign in (1, -1):
        expected = linear.solve(0.2, 0.04, sign * 0.002).density
        assert curved.solve(0.2, 0.2, sign * 4e-6).density == pytest.approx(expected)


@pytest.mark.parametrize(
    ("task", "left", "final", "right"),
    [
        ("Greenshields", 0.407, 0.02484, 0.80),
        ("Sextic", 0.193, 0.01179, 0.336),
        ("Greenberg", 0.193, 0.01181, 0.33),
    ],
)
def test_the_papers_examples(task, left, final, right):
    def run(side):
        return lwr_gym.evaluate("paper", f"LWR/{task}-v0", episodes=1, side=side, shield=None)[0]

    scores = run("left")
    assert (scores["integral_V"], scores["final_V"]) == pytest.approx((left, final), rel=0.015)
    assert run("right")["integral_V"] == pytest.approx(right, rel=0.015)


@pytest.mark.parametrize("name", ["greenshields", "split"])
@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("shield", ["cbf", "clf-cbf"])
def test_filters_take_the_nearest_admissible_density(name, side, shield):
    flux, rng, seen = FLUXES[name], np.random.default_rng(0), set()
    env = gym.make(
        "LWR/Greenshields-v0", flux=flux, side=side, shield=shield, u_bar=0.4, action_mode="density"
    )
    w = admissible_grid(flux, 1 / 3, side)
    for _ in range(80):
        u = np.linspace(*rng.uniform(0, 0.6, 2), 100)
        _, before = env.reset(options={"initial": u})
        wanted = rng.random()
        info = env.step([wanted])[4]
        g, k = constraints(flux, 1 / 3, side, w, u[-1] if side == "left" else u[0])
        allowed = k <= before["B"]
        if shield == "clf-cbf" and (allowed & (g <= -0.5 * before["V"])).any():
            allowed &= g <= -0.5 * before["V"]
        best = w[allowed][np.abs(w[allowed] - wanted).argmin()] if allowed.any() else w[k.argmin()]
        assert info["applied"][0] == pytest.approx(best, abs=1.5 * STEP)
        assert (info["shield_status"] == "infeasible") == (not allowed.any())
        seen.add(info["shield_status"])
    assert "infeasible" in seen
    assert seen & {"corrected", "stability_relaxed"}


@pytest.mark.parametrize(
    ("arguments", "keyword"),
    [({"side": "both"}, "side"), ({"u_star": 2}, "u_star"), ({"beta": -1}, "beta")],
)
def test_bad_arguments_are_named(arguments, keyword):
    with pytest.raises(ValueError, match=keyword):
        BoundaryController(**{"flux": FLUXES["newell"], "u_star": 0.3, "side": "left"} | arguments)


@pytest.mark.parametrize(
    ("state", "name"), [((1.5, 0, 0), "trace"), ((0.1, -1, 0), "V"), ((0.1, 0, np.nan), "B")]
)
def test_a_bad_state_is_named(state, name):
    with pytest.raises(ValueError, match=name):
        BoundaryController(FLUXES["newell"], 0.3, "left").solve(*state)
