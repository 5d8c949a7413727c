"""Names of quantities, with the scenario's units where it has them."""

from lwr_gym.scenario.description import Scenario

_UNITS = {
    "position": "{length}",
    "time": "{time}",
    "density": "veh/{length}",
    "flow": "veh/{time}",
    "functional": "veh²/{length}",
    "integral": "veh²·{time}/{length}",
}


def label(scenario: Scenario, name: str, quantity: str) -> str:
    if scenario.units is None:
        return name
    unit = _UNITS[quantity].format(length=scenario.units.length, time=scenario.units.time)
    return f"{name} ({unit})"
