"""What the speed benchmark measures against: a bare kernel, PyClaw and SciPy's SLSQP."""

import contextlib
import tempfile
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from scipy.optimize import minimize

from lwr_gym.arrays import Floats


@numba.njit(fastmath=True, error_model="numpy")
def bare_kernel(roads: Floats, inlets: Floats, faces: Floats, observations: np.ndarray) -> None:
    """Our Greenshields scheme with every constant built in, and observations; nothing else."""
    width = roads.shape[1]
    for road in range(len(roads)):
        u, seen = roads[road], observations[road]
        u[0], u[width - 1] = inlets[road], u[width - 2]
        for i in range(width - 1):
            limiting = min(min(u[i], 1 - u[i + 1]), 0.5)
            faces[i] = limiting * (1 - limiting)
        for i in range(width - 2):
            u[i + 1] += 0.75 * (faces[i] - faces[i + 1])
            seen[i] = u[i + 1]


def import_clawpack() -> tuple[Any, Any]:
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):  # it writes a log
        from clawpack import pyclaw, riemann
    return pyclaw, riemann


def pyclaw_road(initial: Floats, inlet: float) -> Callable[[], Floats]:
    """A function that takes one step of 0.015 on the first example, and returns the cells."""
    pyclaw, riemann = import_clawpack()

    def set_inlet(state: Any, dim: Any, t: float, ghosted: Floats, aux: Any, ghosts: int) -> None:
        ghosted[0, :ghosts] = inlet

    solver = pyclaw.ClawSolver1D(riemann.traffic_1D)
    solver.order, solver.dt_variable, solver.dt = 1, False, 0.015
    solver.bc_lower[0], solver.user_bc_lower = pyclaw.BC.custom, set_inlet
    solver.bc_upper[0] = pyclaw.BC.extrap
    domain = pyclaw.Domain(pyclaw.Dimension(-1.0, 1.0, len(initial), name="x"))
    state = pyclaw.State(domain, 1)
    state.q[0], state.problem_data = initial, {"efix": True, "umax": 1.0}
    solution = pyclaw.Solution(state, domain)
    solver.setup(solution)
    solver.dt = 0.015

    def step() -> Floats:
        solver.evolve_to_time(solution)
        return solution.state.q[0]

    return step


def slsqp_solve(trace: float, V: float, B: float) -> float:
    """Program (eq23) of the first example, with exact derivatives."""

    def entropy_flux(w: float, centre: float) -> float:
        return (w - centre) * w * (1 - w) - w**2 / 2 + w**3 / 3

    def constraint(centre: float, limit: float) -> dict[str, Any]:
        level = entropy_flux(trace, centre) + limit
        return {
            "type": "ineq",
            "fun": lambda w: level - entropy_flux(w[0], centre),
            "jac": lambda w: -(w - centre) * (1 - 2 * w),
        }

    return minimize(
        lambda w: w[0] ** 2,
        [0.125],
        jac=lambda w: 2 * w,
        method="SLSQP",
        bounds=[(0, 0.25)],
        constraints=[constraint(1 / 3, -0.5 * V), constraint(0.0, B)],
    ).x[0]
