import pickle
import platform
import re

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import FLUXES, control_step, riemann

from lwr_gym import OnRamp, Scenario
from lwr_gym.jit import undispatched
from lwr_gym.plant import kernel, simulate
from lwr_gym.plant.grid import build_plant, count_substeps
from lwr_gym.scenario.lowering import lower

every_flux = pytest.mark.parametrize("name", FLUXES)
both_schemes = pytest.mark.parametrize("scheme", ["godunov", "rusanov"])
# Two densities, on a scale with û at 1 and u_max at 2, and the least order in L¹. A fan's error is
# O(h log h). Straight stretches of a flux carry contact discontinuities, which smear like √h.
WAVES = {
    "shock": (0.4, 1.1, 0.9),
    "backward shock": (0.7, 1.9, 0.9),
    "rarefaction": (0.9, 0.1, 0.6),
    "transonic": (1.6, 0.2, 0.6),
}


def observed_order(flux, scheme, left, right, jump):
    """The jump stands at 0, or at an end of [−1, 1], where the ghost cell holds its other side."""
    left, right = np.interp([left, right], [0, 1, 2], [0, flux.critical_density, flux.u_max])
    end, sizes, errors = 0.8 / flux.max_wave_speed, [100, 200, 400, 800, 1600], []
    if left < right:  # the error varies with a shock's place in its cell, so stop it on a face
        per_cell = 0.02 * (right - left) / abs(flux(right) - flux(left))
        end = np.ceil(end / per_cell) * per_cell
    for cells in sizes:
        x = -1 + (np.arange(cells) + 0.5) * 2 / cells
        initial = np.where(x < jump, left, right)
        u = simulate(flux, initial, [left], [right], length=2, interval=end, scheme=scheme)[0]
        speeds = (np.linspace(-1, 1, cells + 1) - jump) / end
        at_faces = riemann(flux, left, right, speeds)
        # The exact cell means: ξu − f(u) is the primitive of a self-similar solution u(ξ).
        exact = np.diff(speeds * at_faces - flux(at_faces)) / np.diff(speeds)
        errors.append(2 * np.abs(u - exact).mean())
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0], errors[-1]


@every_flux
@both_schemes
@pytest.mark.parametrize("wave", WAVES)
def test_waves_converge_to_the_riemann_solution(name, scheme, wave):
    flux, (left, right, least) = FLUXES[name], WAVES[wave]
    order, error = observed_order(flux, scheme, left, right, jump=0)
    assert order > (least if flux.smooth else 0.45)
    assert error < 0.015


@every_flux
@pytest.mark.parametrize(
    ("wave", "jump"),
    [
        ("shock", -1),
        ("rarefaction", -1),
        ("transonic", -1),
        ("backward shock", 1),
        ("transonic", 1),
    ],
)
def test_waves_that_enter_at_a_boundary_converge(name, wave, jump):
    flux, (left, right, least) = FLUXES[name], WAVES[wave]
    order, error = observed_order(flux, "godunov", left, right, jump)
    assert order > (least if flux.smooth else 0.45)
    assert error < 0.01


def test_a_boundary_density_whose_waves_leave_has_no_effect():
    u = simulate(FLUXES["greenshields"], [0.2] * 50, [0.2], [0.45], length=2, interval=3)
    assert u[0] == pytest.approx(0.2, abs=1e-15)


def random_road(name, scheme, rng):
    ramps = [OnRamp(-0.5, 0.0), OnRamp(-0.4, 0.0)] if scheme == "godunov" else []
    interval = rng.uniform(0.02, 0.3) / FLUXES[name].max_wave_speed
    return Scenario(
        flux=FLUXES[name], scheme=scheme, cells=20, ramps=ramps, control_interval=interval
    )


def extreme(rng, size):
    """Densities with many at 0 and at u_max, where a scheme is most likely to fail."""
    return np.clip(rng.uniform(-0.4, 1.4, size), 0, 1)


@every_flux
@both_schemes
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32), free=st.sampled_from([None, 0, 1]))
def test_vehicles_range_and_order_are_kept(name, scheme, seed, free):
    rng = np.random.default_rng(seed)
    scenario = random_road(name, scheme, rng)
    plant, task = lower(scenario)
    low = extreme(rng, 22)
    high = np.maximum(low, extreme(rng, 22) * (rng.random(22) < 0.3))
    vehicles, advance = low[1:-1].sum() * plant.dx, undispatched(kernel.advance)
    for _ in range(60):
        inputs = np.sort(extreme(rng, (2, len(task.bounds))), axis=0)
        inputs[:, 2:] *= scenario.flux.capacity
        if free is not None:
            inputs[:, free] = kernel.FREE
        inflow, outflow, merged, *_ = advance(plant, low, inputs[0])
        advance(plant, high, inputs[1])
        vehicles += (inflow + merged - outflow) * scenario.control_interval
        assert abs(low[1:-1].sum() * plant.dx - vehicles) < 1e-12
        assert low.min() >= 0
        assert high.max() <= 1
        assert (low[1:-1] <= high[1:-1] + 1e-13).all()


@every_flux
@both_schemes
def test_kernel_equals_the_textbook_scheme(name, scheme):
    rng = np.random.default_rng(1)
    scenario = random_road(name, scheme, rng)
    plant, task = lower(scenario)
    u = rng.random(22)
    for _ in range(10):
        inputs = rng.random(len(task.bounds))
        inputs[2:] *= scenario.flux.capacity
        expected = control_step(scenario, plant.substeps, u[1:-1], *inputs[:2], inputs[2:])
        kernel.advance(plant, u, inputs)
        assert u[1:-1] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "scheme", "interval", "substeps"),
    [
        ("greenshields", "godunov", 0.018, 1),
        ("greenshields", "godunov", 0.0181, 2),
        ("greenshields", "godunov", 0.15, 9),
        ("sextic", "godunov", 0.015, 13),
        ("greenshields", "rusanov", 0.02, 3),
        ("greenshields", "rusanov", 0.0201, 4),
    ],
)
def test_substeps_are_the_fewest_that_are_monotone(name, scheme, interval, substeps):
    assert count_substeps(FLUXES[name], scheme, 0.02, interval) == substeps


@pytest.mark.skipif(
    bool(numba.config.BOUNDSCHECK) or platform.machine() not in ("x86_64", "AMD64"),
    reason="reads x86 assembly, and bounds checks keep loops scalar",
)
def test_the_inner_loops_use_vector_instructions():
    # Cached code cannot be inspected, so compile it again with the same options.
    plant, hot = (
        build_plant(FLUXES["greenshields"], "godunov", 8, 0.25, 0.1, uses_nodes=False),
        kernel._run_bare_parabola,
    )
    fresh = numba.jit(**hot.targetoptions)(hot.py_func)
    fresh.compile(plant.code.source[-1])
    assembly = fresh.inspect_asm(fresh.signatures[0])
    for packed in ("minpd", "mulpd", "subpd"):
        assert re.search(rf"\bv?{packed}\b", assembly)


def test_a_copy_of_a_plant_looks_up_its_code_anew():
    plant = build_plant(FLUXES["greenshields"], "godunov", 10, 0.1, 0.1, uses_nodes=False)
    stored = pickle.dumps(plant)
    assert plant.code.to_bytes(8, "little").rstrip(b"\0") not in stored
    assert pickle.loads(stored).code == plant.code


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
def test_a_kernel_without_an_entry_refuses_python():
    with pytest.raises(TypeError, match="entry=True"):
        kernel.copy(np.ones(2), np.ones(2))
