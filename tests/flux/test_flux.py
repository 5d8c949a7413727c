import pickle

import numba
import numpy as np
import pytest
from oracles import FLUXES, split_flow
from scipy.integrate import quad

from lwr_gym.flux import (
    Greenberg,
    Greenshields,
    Newell,
    Polynomial,
    Triangular,
    from_function,
    kernel,
)

SCALED = [
    Greenshields(90, 150),
    Greenberg(8, 150, 40),
    Newell(90, 150, 20),
    Triangular(90, 150, 20),
]
every_flux = pytest.mark.parametrize("flux", [*FLUXES.values(), *SCALED], ids=repr)


@every_flux
def test_derivatives_and_primitive_agree_with_calculus(flux):
    u, h = np.array([0.03, 0.21, 0.41, 0.77, 0.98]) * flux.u_max, 1e-6 * flux.u_max
    slope, size = flux.derivative, flux.max_wave_speed
    assert slope(u) == pytest.approx((flux(u + h) - flux(u - h)) / (2 * h), abs=1e-7 * size)
    curvature = (slope(u + h) - slope(u - h)) / (2 * h)
    assert flux.second_derivative(u) == pytest.approx(curvature, abs=1e-5 * size / flux.u_max)
    assert flux.primitive(u) == pytest.approx([quad(flux, 0, w)[0] for w in u], rel=1e-6)


@every_flux
def test_critical_density_carries_the_most(flux):
    assert flux.capacity >= flux(np.linspace(0, flux.u_max, 10_001)).max() * (1 - 1e-14)


@numba.njit
def compiled_slope(packed, u):
    """Only compiled code can call this kernel."""
    return kernel.slope(packed, u)


@every_flux
def test_compiled_form_is_the_same_flux(flux):
    u = np.linspace(0, flux.u_max, 997)
    flows = np.empty_like(u)
    kernel.flows(flux._packed, u, flows)
    assert flows == pytest.approx(flux(u), abs=1e-9 * flux.capacity)
    pairs = [
        (kernel.flow, flux),
        (kernel.primitive, flux.primitive),
        (compiled_slope, flux.derivative),
    ]
    for compiled, exact in pairs:
        expected = exact(u[5::10])
        values = [compiled(flux._packed, w) for w in u[5::10]]
        assert values == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("name", "u_star", "critical", "u1", "u2"),
    [
        ("greenshields", 1 / 3, 0.5, 5 / 12, 1 / 4),
        ("sextic", 1 / 4, 0.638068, 0.475571, 0.397555),
        ("greenberg", 1 / 4, 0.395217, 0.318977, 0.156166),
        ("triangular", 1 / 4, 1 / 3, 1 / 3, 1 / 3),
    ],
)
def test_convexity_intervals(name, u_star, critical, u1, u2):
    assert FLUXES[name].critical_density == pytest.approx(critical, abs=1e-6)
    expected = [[(0, u1)], [(u1, 1)], [(0, u2)], [(u2, 1)]]
    np.testing.assert_allclose(FLUXES[name].convexity_intervals(u_star), expected, atol=1e-6)


def test_an_admissible_set_may_be_split():
    intervals = FLUXES["split"].convexity_intervals(0.3).I_a
    np.testing.assert_allclose(intervals, [(0, 0.0824), (0.1639, 0.1968)], atol=1e-4)


def test_a_function_is_reproduced_and_pickles():
    flux = pickle.loads(pickle.dumps(from_function(lambda u: split_flow(u / 3), 3.0)))
    u = np.random.default_rng(0).uniform(0, 3, 1000)
    assert flux(u) == pytest.approx(split_flow(u / 3), abs=1e-10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Polynomial([0, 1, -2, 1]), r"concave.*u = 0\.667"),
        (lambda: Polynomial([0, 1, -0.9]), r"zero at both ends.*f\(1\) = 0\.1"),
        (lambda: Polynomial([0.1, 1, -1.1]), r"zero at both ends.*f\(0\) = 0\.1"),
        (lambda: Polynomial([0]), "positive"),
        (lambda: Polynomial([0, np.nan]), "coefficients"),
        (lambda: from_function(lambda u: -u * np.log(u), 1), r"finite.*f\(0\)"),
        (lambda: from_function(lambda u: 0.0, 1), "shape"),
        (lambda: from_function(lambda u: min(u, 1 - u), 1), "vectorize"),
        (lambda: Greenberg(epsilon=0), "epsilon"),
        (lambda: Newell(wave_speed="fast"), "wave_speed"),
    ],
)
def test_a_bad_flux_is_refused_with_the_place(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
