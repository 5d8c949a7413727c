"""The unit of a column that a scenario file names, checked against its header and its times."""

import math
from dataclasses import dataclass

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.notes import Notes
from lwr_gym.tables import cells, units, vocabulary
from lwr_gym.tables.formats.table import Table
from lwr_gym.tables.units import HOUR, PERCENT, Unit

_FRACTION = Unit("fraction", 1.0)
_CHOICES = {
    "flow": '"veh/h", a period as in "veh/15min", or "count" for vehicles per row',
    "density": '"veh/km" or "veh/mi", with "/lane" if it is per lane',
    "share": '"%" or "fraction"',
}


@dataclass(frozen=True)
class UnitFinder:
    name: str
    table: Table
    column: int
    quantity: str
    given: str | None

    def unit(self, numbers: Floats, wanted_per_lane: bool, notes: Notes) -> Unit:
        own, given = self._own(), self._given()
        if self.quantity == "share":
            return self._of_shares(own, given, numbers[np.isfinite(numbers)], notes)
        unit, agrees = units.reconcile(own, given) if given else (own, True)
        if unit is None:
            raise self._unclear()
        if own and not agrees:
            if own.size:
                raise self._contradiction(own)
            notes.add("columns", f"{self.name} says it is a count, but was read as {self.given}.")
        per_lane = unit.per_lane or vocabulary.is_per_lane(self.table.header[self.column])
        if per_lane and self.quantity == "flow":
            raise ValueError(f"{self.name} is per lane, and flows cover all lanes. Sum them first.")
        if self.quantity == "density" and per_lane != wanted_per_lane:
            notes.add(
                "columns",
                f"{self.name} was read as per lane, like all densities beside road.lanes. "
                f'If it is, write unit = "{unit.name}/lane"; if not, divide it by the lanes.'
                if wanted_per_lane
                else f"{self.name} is per lane, but without road.lanes it covers the whole road.",
            )
        return unit

    def size(self, unit: Unit, seconds: Floats, interval: float, notes: Notes) -> float:
        covered = unit.period if unit.size else interval
        if covered is None:
            return unit.size or 1.0
        if math.isinf(covered):
            raise ValueError(
                f'{self.name} has a single count. Say what it covers, as in unit = "veh/15min".'
            )
        steps = np.diff(np.unique(seconds[np.isfinite(seconds)]))
        if abs(interval - covered) > 0.05 * covered:
            problem = f"{self.name} is in {unit.name}, but its rows are {interval / 60:g} min apart"
            own = self._own()
            if not (own and own.size):
                raise ValueError(
                    f'{problem}. If each counts the time until the next, write unit = "count". If '
                    "the rows are samples, state their unit in the header too."
                )
            if not self.given:
                raise ValueError(
                    f'{problem}. Correct the header, or confirm it with unit = "{unit.name}".'
                )
            notes.add("columns", f"{problem}. Each holds until the next.")
        elif len(steps) and (
            steps.min() < 0.8 * covered or np.sum(steps > 1.2 * covered) > max(2, len(steps) / 4)
        ):
            raise ValueError(
                f"{self.name} holds counts, but its rows are {steps.min() / 60:g} to "
                f"{steps.max() / 60:g} min apart. Give the missing rows, or flows in veh/h."
            )
        return unit.size or HOUR / covered

    def _own(self) -> Unit | None:
        return cells.stated_unit(self.table, self.quantity, self.column)

    def _given(self) -> Unit | None:
        if self.given is None:
            return None
        if (self.quantity, self.given) == ("share", _FRACTION.name):
            return _FRACTION
        plain = self.given.removesuffix("/lane")
        if not (unit := units.spelt(self.quantity, plain)):
            raise ValueError(f"unit must be {_CHOICES[self.quantity]}, not {self.given!r}")
        return unit._replace(per_lane=plain != self.given)

    def _of_shares(
        self, own: Unit | None, given: Unit | None, numbers: Floats, notes: Notes
    ) -> Unit:
        """A workbook stores the cell that shows 12% as 0.12, whatever its header says."""
        in_cells = cells.unit_in(self.table, "share", self.column)
        small = not in_cells and (numbers <= 1).all()
        if given == _FRACTION and own and not small:
            raise self._contradiction(own)
        if given == PERCENT and small and numbers.any():
            notes.add(
                "columns",
                f'{self.name} stays below 1%. If 0.12 means 12%, write unit = "fraction".',
            )
        if given is None and small == bool(own):
            raise self._unclear()
        return given or own or _FRACTION

    def _unclear(self) -> ValueError:
        hint = " A workbook's cell that shows 12% holds the fraction 0.12." * (
            self.quantity == "share"
        )
        return ValueError(
            f"the unit of {self.name} is unclear. Add unit = {_CHOICES[self.quantity]}.{hint}"
        )

    def _contradiction(self, own: Unit) -> ValueError:
        return ValueError(
            f'{self.name} says {own.name}, which contradicts unit = "{self.given}". Remove `unit`, '
            "or correct the file."
        )
