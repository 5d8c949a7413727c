"""The values that were chosen for what a scenario file left open."""

import json
from typing import Any

from lwr_gym.scenario.description import Scenario


def assumption(key: str, value: Any) -> tuple[Any, str]:
    """The value as it is told, and the line of a file that gives exactly that."""
    if isinstance(value, float):
        return float(f"{value:.4g}"), f"{key} = {float(f'{value:.4g}'):g}"
    return value, f"{key} = {json.dumps(value)}"


def describe_assumed(scenario: Scenario) -> str | None:
    if not scenario.assumed:
        return None
    lines = ", ".join(line for _, line in scenario.assumed)
    return f"Chosen for what the scenario file leaves open: {lines}."
