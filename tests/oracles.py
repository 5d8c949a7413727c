"""Independent references: plain NumPy, written from the equations and sharing no kernel code."""

import numpy as np
from hypothesis import strategies as st

from lwr_gym import Scenario, Schedule
from lwr_gym.flux import Greenberg, Greenshields, Newell, Polynomial, Triangular, from_function
from lwr_gym.scenario import OnRamp


def split_flow(u):
    """A flux whose admissible set on the left is two intervals."""
    ends = (1 - u) * np.log(np.cosh(4)) + u * np.log(np.cosh(36))
    return u * (1 - u) / 2 + (ends - np.log(np.cosh(40 * (u - 0.1)))) / 80


FLUXES = {
    "greenshields": Greenshields(),
    "sextic": Polynomial([0, 5, -1, -1, -1, -1, -1]),
    "octic": Polynomial([0, 1, -0.5, 0, 0, 0, 0, 0, -0.5]),
    "greenberg": Greenberg(),
    "newell": Newell(),
    "triangular": Triangular(),
    "split": from_function(split_flow, 1.0),
    "trapezoid": from_function(lambda u: np.minimum(np.minimum(u, 0.25), (1 - u) / 2), 1.0),
}
TASK_IDS = [f"LWR/{name}-v0" for name in ("Greenshields", "Sextic", "Greenberg", "Ramp", "Jam")]
TASK_IDS.append("LWR/Exit-v0")


def riemann(flux, left, right, speeds):
    """The entropy solution at x/t = speeds, by Osher's formula."""
    # f(u) − speed · u is concave: least at an end, and greatest where its slope passes 0.
    u = np.linspace(left, right, 2 if left < right else 4001)
    return u[np.searchsorted(np.maximum.accumulate(np.diff(flux(u)) / np.diff(u)), speeds)]


def control_step(scenario, substeps, u, left, right, ramp_flows=()):
    flux, critical = scenario.flux, scenario.flux.critical_density
    ratio = scenario.control_interval / substeps / scenario.dx
    for _ in range(substeps):
        padded = np.r_[u[0] if left == "free" else left, u, u[-1] if right == "free" else right]
        a, b = padded[:-1], padded[1:]
        source = np.zeros_like(u)
        if scenario.scheme == "rusanov":
            speed = np.abs(flux.derivative(padded))
            speed = np.maximum(speed[:-1], speed[1:]) if flux.smooth else flux.max_wave_speed
            faces = (flux(a) + flux(b) - speed * (b - a)) / 2
        else:
            supply = flux(np.maximum(b, critical))
            for cell, flow in zip(scenario.ramp_cells, ramp_flows, strict=True):
                source[cell] = min(flow, supply[cell])
                supply[cell] -= source[cell]
            faces = np.minimum(flux(np.minimum(a, critical)), supply)
        u = u + ratio * (source - np.diff(faces))
    return u


def worst_case_barrier(env, now, densities):
    """The least B to the episode's end: this action, then 0, against the upper envelope."""
    scenario, u = env.unwrapped.scenario, env.unwrapped.density
    substeps, lowest = env.unwrapped.roads.plant.substeps, np.inf
    for step in range(now, scenario.steps):
        known = step < now + scenario.preview
        time = (step + 0.01) * scenario.control_interval
        inputs = [_envelope(signal, time, known) for signal in scenario.signals.values()]
        for end, density in zip(scenario.controlled, densities, strict=True):
            inputs[end] = density if step == now else 0.0
        u = control_step(scenario, substeps, u, *inputs[:2], inputs[2:])
        lowest = min(lowest, scenario.u_bar**2 - scenario.dx * np.sum(u**2))
    return lowest


def _envelope(signal, time, known):
    if not isinstance(signal, Schedule):
        return signal
    past = [value for at, value in zip(signal.times, signal.values, strict=True) if at <= time]
    return past[-1] if known else signal.upper_bound


@st.composite
def small_scenarios(draw):
    """Short, coarse, shielded roads of every kind, with the bound near the initial state."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    random_flux = Newell(rng.uniform(0.5, 2), rng.uniform(0.5, 2), rng.uniform(0.2, 2))
    flux = draw(st.sampled_from([*FLUXES.values(), random_flux]))
    scheme = draw(st.sampled_from(["godunov", "godunov", "rusanov"]))
    cells, steps = int(rng.integers(4, 14)), int(rng.integers(8, 20))
    interval = rng.uniform(0.5, 1.5) * 2 / cells / flux.max_wave_speed

    def schedule(most):
        return Schedule(np.arange(0, steps, 3) * interval, rng.uniform(0, most, -(-steps // 3)))

    def end(most):
        return draw(st.sampled_from(["free", rng.uniform(0, most), schedule(most)]))

    initial = rng.uniform(0, rng.uniform(0.2, 0.9) * flux.u_max, cells)
    ramps = [OnRamp(rng.uniform(-1, 1), schedule(0.4 * flux.capacity))]
    return Scenario(
        flux=flux,
        scheme=scheme,
        side=draw(st.sampled_from(["left", "right", "both"])),
        cells=cells,
        u_star=0.3 * flux.u_max,
        u_bar=np.sqrt(2 * np.mean(initial**2)) * rng.uniform(1.0, 1.3),
        initial=initial,
        upstream=end(0.6 * flux.critical_density),
        downstream=end(0.9 * flux.u_max),
        ramps=ramps if scheme == "godunov" and draw(st.booleans()) else [],
        control_interval=interval,
        horizon=steps * interval,
        preview=draw(st.sampled_from([0, 1, 4, 30])),
        action_mode="density",
        shield="predictive",
    )
