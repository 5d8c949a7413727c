"""A line of cells along which space is drawn: a whole corridor, or a way through a network."""

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.links import Network


class Route:
    """Through the links `via` in their order, with the fewest links between one and the next.

    Without them it is the longest route.
    """

    def __init__(self, scenario: Scenario, via: Sequence[str] | None = None) -> None:
        self.scenario, self.links = scenario, _links(scenario, via)
        runs = [scenario.network.cells[name] for name in self.links] or [range(scenario.cells)]
        self.cells = np.concatenate(runs)
        self.span = (0.0, len(self.cells) * scenario.dx) if self.links else scenario.domain
        self.edges = np.linspace(*self.span, len(self.cells) + 1)
        self._runs, self._visits = runs, defaultdict(list)
        for step, cell in enumerate(self.cells.tolist()):
            self._visits[cell].append(step)

    def locate(self, marks: Iterable[tuple[int, float]]) -> list[float]:
        """Wherever it passes these cells, each with a share of the way along it."""
        dx, visits = self.scenario.dx, self._visits
        return [self.edges[step] + share * dx for cell, share in marks for step in visits[cell]]

    def pieces(self, start: float, end: float) -> list[tuple[float, float]]:
        """What it passes of this stretch of the scenario's axis."""
        if not self.links:
            return [(start, end)]
        dx, passed, found = self.scenario.dx, 0, []
        for run in self._runs:
            shift, passed = (passed - run.start) * dx, passed + len(run)
            low, high = max(start, run.start * dx), min(end, run.stop * dx)
            found += [(low + shift, high + shift)] * (high - low > 1e-6 * dx)
        return found


def _links(scenario: Scenario, via: Any) -> list[str]:
    if via is None:
        return [link.name for link in scenario.network.longest_route] if scenario.links else []
    if not scenario.links:
        raise ValueError("a corridor has no links to plot along. Leave them out.")
    network, via = scenario.network, [via] if isinstance(via, str) else via
    if not isinstance(via, list | tuple) or not via or not all(isinstance(k, str) for k in via):
        raise TypeError(f"the links to plot must be a list of names, not {checks.quote(via)}")
    for name in via:
        if name not in network.links:
            hint = checks.suggestion(name, network.links) or " Check its name."
            raise ValueError(f"there is no link {name!r} to plot along.{hint}")
    return [via[0], *(name for pair in pairwise(via) for name in _way(network, *pair))]


def _way(network: Network, first: str, last: str) -> list[str]:
    """The links after `first`, up to `last`."""
    came: dict[str, str] = {}
    pending = deque([first])
    while pending and last not in came:
        name = pending.popleft()
        onward = [k.name for k in network.after(network.links[name]) if k.name not in came]
        came |= dict.fromkeys(onward, name)
        pending += onward
    if last not in came:
        raise ValueError(
            f"no way leads from link {first!r} to link {last!r}. Name the links to plot in the "
            "order in which traffic passes them."
        )
    way = [last]
    while came[way[-1]] != first:
        way.append(came[way[-1]])
    return way[::-1]
