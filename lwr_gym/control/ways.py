"""Which cell follows which, for whatever looks up or down the road from a control."""

from collections.abc import Collection, Iterator

from lwr_gym.scenario import Scenario
from lwr_gym.scenario.disturbances import signal_range


class Ways:
    """A way keeps to the branch of a fork that takes more traffic, and upstream to the main road
    of a merge. It ends at an exit or a source, or just before it would pass a cell again."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario

    def after(self, cell: int) -> int | None:
        scenario = self._scenario
        if not scenario.links:
            return cell + 1 if cell + 1 < scenario.cells else None
        network = scenario.network
        link = network.link_of[cell]
        if cell + 1 in network.cells[link.name]:
            return cell + 1
        if not (branches := network.after(link)):
            return None
        turns = len(branches) == 2 and sum(signal_range(branches[1].share)) > 1
        return network.cells[branches[turns].name][0]

    def before(self, cell: int) -> int | None:
        return next(iter(self._scenario.cells_before(cell)), None)

    def walk(self, first: int | None, upstream: bool = False) -> Iterator[int]:
        """The cells from `first` on."""
        cell, passed = first, set()
        while cell is not None and cell not in passed:
            yield cell
            passed.add(cell)
            cell = self.before(cell) if upstream else self.after(cell)

    def stretch(self, first: int | None, stops: Collection[int]) -> list[int]:
        """The cells from `first` down to the next of `stops`, without that one."""
        cells: list[int] = []
        for cell in self.walk(first):
            if cells and cell in stops:
                break
            cells.append(cell)
        return cells
