"""The example of Hegyi, De Schutter and Hellendoorn (2005) in sym-metanet alone.

It has the figures of that library's examples: without control, and under their MPC, which knows
METANET's equations, its whole state and the coming demand. Nothing here uses lwr-gym.
"""

from contextlib import suppress
from typing import Any

import casadi
import numpy as np
import sym_metanet as sm

HOURS, STEPS, HOLD = 10 / 3600, 900, 6  # a step's length, their number, and those of a decision
FREE, LOWEST, LONGEST = 102.0, 20.0, 100.0  # km/h, km/h, vehicles on the ramp
FIRST = np.r_[[22, 22, 22.5, 24, 30, 32], [80, 80, 78, 72.5, 66, 62], [0, 0]]
OPEN = np.array([FREE, FREE, 1.0])  # the signs, and the meter's share
AHEAD, SMOOTHNESS = 7, 0.4  # decisions; the weight on a change of the controls
_VEHICLES = np.r_[[2.0] * 6, [0.0] * 6, 1, 1]  # for each entry of a state


def _dynamics() -> Any:
    sm.engines.use("casadi", sym_type="SX")
    lane = 2, 1.0, 180, 33.5, FREE, 1.867
    inlet, merge = sm.MainstreamOrigin(), sm.Node()
    signed = sm.LinkWithVsl(4, *lane, segments_with_vsl={2, 3}, alpha=0.1)
    path = sm.Node(), signed, merge, sm.Link(2, *lane), sm.Node()
    net = sm.Network().add_path(path, inlet, sm.Destination())
    net.add_origin(sm.MeteredOnRamp(2000), merge)
    net.step({inlet: {"v_ctrl": 2 * FREE}}, T=HOURS, tau=18 / 3600, eta=60, kappa=40, delta=0.0122)
    return sm.engine.to_function(net, compact=2, T=HOURS)


class _Planner:
    """Multiple shooting, with IPOPT from the last solution."""

    def __init__(self, advance: Any, signs: bool) -> None:
        moves, steps = 5 if signs else 3, AHEAD * HOLD
        opti = self._opti = casadi.Opti()
        states, self._plan = opti.variable(len(FIRST), steps + 1), opti.variable(3, moves)
        self._given = opti.parameter(len(FIRST)), opti.parameter(2, steps), opti.parameter(3)
        now, demands, last = self._given
        held = self._plan[:, np.minimum(np.arange(steps) // HOLD, moves - 1).tolist()]
        opti.subject_to(states[:, 0] == now)
        opti.subject_to(states[:, 1:] == advance.map(steps)(states[:, :-1], held, demands))
        opti.subject_to(casadi.vec(states[:, 1:]) >= 0)
        opti.subject_to(states[-1, 1:] <= LONGEST)
        least = [LOWEST, LOWEST, 0] if signs else [FREE, FREE, 0]
        for row in range(3):
            opti.subject_to(opti.bounded(least[row], self._plan[row, :], OPEN[row]))
        changes = casadi.diag(1 / OPEN) @ casadi.diff(casadi.horzcat(last, self._plan), 1, 1)
        spent = HOURS * casadi.sum2(_VEHICLES[None] @ states)
        opti.minimize(spent + SMOOTHNESS * casadi.sumsqr(changes))
        options = {"expand": True, "print_time": False, "detect_simple_bounds": True}
        opti.solver("ipopt", options, {"max_iter": 500, "sb": "yes", "print_level": 0})

    def __call__(self, *given: Any) -> Any:
        for parameter, value in zip(self._given, given, strict=True):
            self._opti.set_value(parameter, value)
        with suppress(RuntimeError):  # the minima in METANET have kinks; the last iterate serves
            self._opti.solve()
        found = self._opti.debug
        plan = np.asarray(found.value(self._plan))
        self._opti.set_initial(found.value_variables())
        return plan[:, 0]


def time_spent(control: str | None = None) -> float:
    """In veh·h, with None, "meter" or "meter and signs"."""
    times = np.arange(STEPS + AHEAD * HOLD) * HOURS
    mainline = np.interp(times, [2, 2.25], [3500, 1000])
    demands = np.array([mainline, np.interp(times, [0, 0.15, 0.35, 0.5], [500, 1500, 1500, 500])])
    advance, state, spent = _dynamics(), FIRST, 0.0
    plan = control and _Planner(advance, control != "meter")
    controls = np.r_[FIRST[8:10], 1.0] if control == "meter and signs" else OPEN
    for step in range(STEPS):
        if plan and not step % HOLD:
            controls = plan(state, demands[:, step : step + AHEAD * HOLD], controls)
        state = advance(state, controls, demands[:, step]).full().ravel()
        spent += HOURS * float(_VEHICLES @ state)
    return spent
