"""Mainstream traffic flow control: feedback for signs, alone and beside ALINEA."""

from itertools import dropwhile
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.control.meters import holding_cells
from lwr_gym.control.ways import Ways
from lwr_gym.policies.alinea import Alinea
from lwr_gym.policies.base import ModelBased, idle_notes
from lwr_gym.policies.feedback import DensityLoop, StepMemory, option
from lwr_gym.roads.batch import Roads
from lwr_gym.scenario import Scenario

_KP, _KI, _GAIN = 0.3, 0.05, 0.5


def _stretches(scenario: Scenario) -> dict[int, list[int]]:
    """By each sign's column, the cells below it, down to the next sign. There may be none.

    Signs that adjoin share the stretch below the last of them.
    """
    ways, kinds = Ways(scenario), scenario.control_kinds
    signs = {c: cells for c, cells in holding_cells(scenario).items() if kinds[c] == "sign"}
    covered = {cell for cells in signs.values() for cell in cells}
    below = {c: dropwhile(covered.__contains__, ways.walk(own[0])) for c, own in signs.items()}
    return {column: ways.stretch(next(cells, None), covered) for column, cells in below.items()}


class Mtfc(ModelBased):
    """A cascade for each sign, after Carlson, Papamichail and Papageorgiou. Meters stay open.

    The outer loop is ALINEA's. From the density ρ at a bottleneck it orders a flow per lane:

        q̂ ← q̂ + sign_ki (sign_setpoint − ρ) − sign_kp (ρ − previous ρ)

    The inner loop moves the limit v until the flow q in the cell below the sign is that flow:

        v ← v + sign_gain · free-flow speed · (q̂ − q) / capacity

    ρ is read at `sign_position`, by default in the densest cell down to the next sign. Each update
    starts from the limit that was shown, and q̂ starts from q while the sign is dark, and from
    no less at its lowest, so nothing winds up.
    """

    def __init__(
        self,
        roads: Roads,
        sign_kp: float = _KP,
        sign_ki: float = _KI,
        sign_gain: float = _GAIN,
        sign_setpoint: Any = None,
        sign_position: Any = None,
    ) -> None:
        super().__init__(roads)
        scenario, flux = roads.scenario, roads.scenario.flux
        if not scenario.signs:
            raise ValueError("'mtfc' sets signs, so it needs speed_limits. Use 'alinea'.")
        stretches = _stretches(scenario)
        self.columns = [column for column, cells in stretches.items() if cells]
        self.notes = idle_notes("mtfc", scenario, self.columns)
        options = sign_kp, sign_ki, sign_setpoint, sign_position
        watched = [cells or [0] for cells in stretches.values()]
        self._loop = DensityLoop(roads, watched, options, "sign", "sign_")
        self._used = np.isin(list(stretches), self.columns)
        self._below = np.array([stretches[column][0] for column in self.columns])
        self._below_limits = np.array([*map(scenario.top_speed, self._below)])
        self._lowest, self._top = scenario.action_ranges[self.columns].T
        gain = option(checks.number, "sign_gain", sign_gain, 0.0)
        self._gain, self._memory = gain * flux.derivative(0.0) / flux.capacity, StepMemory(roads)

    def _densities(self) -> Floats:
        state, flux, memory = self._roads.state, self._scenario.flux, self._memory
        below = state.u[:, self._below + 1]
        flow = np.minimum(flux(below), self._below_limits * below)
        shown = np.where(state.clock[:, None] == 0, self._top, state.applied[:, self.columns])
        before = memory.recall("order", flow)
        slack = 1e-6 * self._top  # actions have single precision
        order = np.where(shown > self._top - slack, flow, before)
        order = np.where(shown < self._lowest + slack, np.maximum(order, flow), order)
        order = order + self._loop.step(memory)[0][:, self._used]
        memory.keep("order", before, order)
        memory.end_step()
        settings = self._all_open()
        settings[:, self.columns] = shown + self._gain * (order - flow)
        return settings


class AlineaAndMtfc(Alinea):
    """`Alinea` for the meters and `Mtfc` for the signs, each with its own loop and options."""

    _name = "alinea+mtfc"

    def __init__(
        self,
        roads: Roads,
        sign_kp: float = _KP,
        sign_ki: float = _KI,
        sign_gain: float = _GAIN,
        sign_setpoint: Any = None,
        sign_position: Any = None,
        **local: Any,
    ) -> None:
        self._signs = Mtfc(roads, sign_kp, sign_ki, sign_gain, sign_setpoint, sign_position)
        super().__init__(roads, **local)
        self.notes = idle_notes(self._name, roads.scenario, self._operated + self._signs.columns)

    def _densities(self) -> Floats:
        settings, columns = super()._densities(), self._signs.columns
        settings[:, columns] = self._signs._densities()[:, columns]
        return settings
