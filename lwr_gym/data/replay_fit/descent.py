"""Descending on a model's misfit, with a price on what the data does not ask for."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.data.replay_fit.flows import Flows, guess_flows
from lwr_gym.data.replay_fit.model import Model
from lwr_gym.data.replay_fit.replaying import SPAN, rounded_size
from lwr_gym.evaluation.playing.progress import Advance
from lwr_gym.training.optimiser import Soap

MOST_DROP = 0.3
LEAST_DROP = 1e-4  # at 0 the plant has no bottleneck, and so no gradient
_RATE = 0.008
_PULL, _PULLED = 40.0, 0.6  # per hour at first, and the share of the steps over which it fades
# In each slot, where as large an error at one station costs 1.
_ROUGHNESS, _OWN_CAPACITY, _CAPACITY_STEP, _SPAN = 0.2, 0.1, 0.03, 0.005
_ROUNDING = 0.005
_MOST_FACTOR = 4.0


@dataclass
class Day:
    """A period, and the changes to its flows."""

    period: slice
    flows: Flows
    knots: Floats

    @classmethod
    def guessed(cls, model: Model, period: slice) -> "Day":
        flows = guess_flows(model.data, model.gains, model.places, period)
        return cls(period, flows, np.zeros((flows.basis.shape[1], flows.guess.shape[1])))

    @property
    def fitted(self) -> Floats:
        return self.flows.changed(self.knots)

    def cost(
        self, model: Model, road: Floats, pull: float = 0.0, jams: float = 0.0
    ) -> tuple[Floats, Floats, Floats]:
        """As `Model.misfit`, with the price of the changes."""
        flows = self.flows
        errors, by_road, by_knots = model.misfit(road, self.period, flows, self.knots, pull, jams)
        sizes, slopes = rounded_size(self.knots, _ROUNDING)
        steps, rises = rounded_size(np.diff(self.knots, axis=0), _ROUNDING)
        prices = sizes @ flows.prices + _ROUGHNESS * np.r_[steps.sum(axis=1), 0.0]
        slots = flows.basis.sum(axis=0)[:, None]
        by_knots += slots * slopes * flows.prices
        by_knots -= _ROUGHNESS * np.diff(slots[:-1] * rises, axis=0, prepend=0.0, append=0.0)
        added = flows.tolls * np.where(flows.tolls > 0, self.fitted, 0.0)
        errors += added.sum(axis=1)
        by_knots += flows.basis.T @ (flows.tolls * flows.reach * (added > 0))
        return errors + flows.basis @ prices, by_road, by_knots


def steps_down(
    matrices: list[Floats], gradients: Callable[[float], list[Floats]], steps: int
) -> Iterator[None]:
    """Each changes the matrices in place. `gradients` takes a pull, as a rate per hour.

    Where the replay has no jam, no gradient tells how to get one. So at first the stations' cells
    are pulled towards what was measured, and the last steps are taken without that help.
    """
    optimiser = Soap(matrices)
    for step in range(steps):
        pull = _PULL * max(0.0, 1 - step / steps / _PULLED) ** 2
        rate = _RATE * min((step + 1) / 5, (1 - step / steps) ** 1.5)
        optimiser.step(matrices, gradients(pull), rate)
        yield


def descend(
    model: Model,
    road: Floats,
    days: Sequence[Day],
    steps: int,
    advance: Advance,
    held: slice | int = slice(0),
    jams: float = 0.0,
) -> None:
    """Changes the days in place, and the road but for its entries `held`."""
    first, slots = road.copy(), sum(len(day.flows.guess) for day in days)

    def gradients(pull: float) -> list[Floats]:
        costs = (day.cost(model, road, pull, jams) for day in days)
        _, by_roads, by_knots = zip(*costs, strict=True)
        by_road = slots * prior(model, road)[1] + sum(by_roads)
        by_road[held] = 0.0
        return [by_road[None], *by_knots]

    for _ in steps_down([road[None], *(day.knots for day in days)], gradients, steps):
        road[:] = road.clip(-math.log(_MOST_FACTOR), math.log(_MOST_FACTOR))
        road[model.narrows] = road[model.narrows].clip(max=0.0)
        road[model.drops] = road[model.drops].clip(LEAST_DROP, MOST_DROP)
        road[held] = first[held]
        advance(slots)


def prior(model: Model, road: Floats) -> tuple[float, Floats]:
    """The price in each slot of capacities that are not as the lanes say, and its gradient."""
    gradient, own = np.zeros_like(road), slice(model.stations.start, None)
    sizes, slopes = rounded_size(road[own], _ROUNDING)
    steps, rises = rounded_size(np.diff(road[model.stations]), _ROUNDING)
    gradient[own], gradient[SPAN] = _OWN_CAPACITY * slopes, 2 * _SPAN * road[SPAN]
    gradient[model.stations] -= _CAPACITY_STEP * np.diff(rises, prepend=0.0, append=0.0)
    price = _OWN_CAPACITY * sizes.sum() + _CAPACITY_STEP * steps.sum() + _SPAN * road[SPAN] ** 2
    return float(price), gradient
