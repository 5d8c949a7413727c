"""Fit a triangular flux to SUMO's default cars, for `lwr_gym.sumo.drivers.DEFAULT_TRAFFIC`.

Each point is a road held steady, by its inlet or by its exit, so that no shock blurs it.

Needs the sumo extra.
"""

import numpy as np
from scipy.optimize import least_squares

import lwr_gym
from benchmarks.publish import publish, table
from lwr_gym.flux import Triangular
from lwr_gym.sumo.drivers import DEFAULT_TRAFFIC
from lwr_gym.training.request import VALIDATION_SEED

TASK = "LWR/SumoJam-v0"
INFLOWS = range(300, 2401, 300)  # veh/h
JAMS = (40, 55, 70, 85, 100, 115)  # veh/km
SETTLING = 30  # steps


def steady(inlet: float, downstream: float) -> tuple[float, float]:
    """The mean density and outflow."""
    traces = lwr_gym.rollout(
        f"constant:density={inlet}",
        TASK,
        episodes=1,
        seed=VALIDATION_SEED,
        record=True,
        shield=None,
        initial=downstream or inlet,
        downstream=downstream,
    ).traces
    return traces["density"][0, SETTLING:].mean(), traces["outflow"][0, SETTLING:].mean()


def describe(flux: Triangular) -> list[str]:
    values = flux.free_flow_speed, flux.wave_speed, flux.u_max
    return [*(f"{value:.1f}" for value in values), f"{flux.capacity:,.0f}"]


if __name__ == "__main__":
    flux = DEFAULT_TRAFFIC
    free = [steady(inflow / flux.free_flow_speed, 0.0) for inflow in INFLOWS]
    jammed = [steady(flux.critical_density, jam) for jam in JAMS]
    density, flow = np.transpose(free + jammed)
    fit = least_squares(lambda point: Triangular(*point)(density) - flow, [100, 120, 20])
    header = ["flux", "free-flow speed (km/h)", "wave speed (km/h)", "jam density (veh/km)"]
    rows = [["fitted", *describe(Triangular(*fit.x))], ["the task's", *describe(flux)]]
    misfit = np.sqrt(np.mean((flux(density) - flow) ** 2))
    text = f"Over {len(flow)} steady roads, the task's flux is off by {misfit:.0f} veh/h (RMS)."
    publish(
        "explanations/sumo.md", "fit", f"{table([*header, 'capacity (veh/h)'], rows)}\n\n{text}"
    )

    asked = [(inflow / flux.free_flow_speed, inflow) for inflow in INFLOWS]
    asked += [(jam, flux(jam)) for jam in JAMS]
    ends = ["inlet"] * len(INFLOWS) + ["exit"] * len(JAMS)
    rows = [
        [end, f"{u:.1f}", f"{found:.1f}", f"{q:,.0f}", f"{passed:,.0f}"]
        for end, (u, q), found, passed in zip(ends, asked, density, flow, strict=True)
    ]
    header = ["set at the", "density (veh/km)", "on SUMO", "flow (veh/h)", "on SUMO"]
    publish("explanations/sumo.md", "steady", table(header, rows[1::2]))
