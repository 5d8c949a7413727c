"""Where SUMO's road is not the scenario's, in words."""

import numpy as np

from lwr_gym.notes import Note, note, warn
from lwr_gym.scenario import Scenario
from lwr_gym.sumo.drivers import drivers_for, triangle_of
from lwr_gym.sumo.lanes import merges_by_turns, most_released, whole_lanes

# A flux is worth a warning once it differs from its triangle by this share of capacity.
_UNLIKE = 0.1
# Of a lane's capacity, a ramp that merges by turns is sure of about this share.
_BY_TURNS = 0.5


def caveats(scenario: Scenario) -> list[Note]:
    found = (check(scenario) for check in (_drop, _other_shape, _rounded_lanes, _narrow_ramps))
    return [note("sumo", text) for text in found if text]


def warn_of_approximations(scenario: Scenario) -> None:
    for text in filter(None, (_other_shape(scenario), _rounded_lanes(scenario))):
        warn("sumo", text, stacklevel=2)


def _drop(scenario: Scenario) -> str | None:
    if not scenario.bottlenecks:
        return None
    return (
        "On SUMO a Bottleneck's drop is whatever the cars produce there, which may be none. The "
        "drop that the scenario gives holds only in the model of the shield and the policies."
    )


def _other_shape(scenario: Scenario) -> str | None:
    flux = scenario.flux
    u = np.linspace(0, flux.u_max, 201)
    gap = np.abs(flux(u) - triangle_of(flux)(u)).max() / flux.capacity
    if gap <= _UNLIKE:
        return None
    return (
        "plant='sumo' matches the flux's free-flow speed, capacity and jam density, but its "
        f"traffic follows a triangle, which is off this {type(flux).__name__} flux by up to "
        f"{gap:.0%} of capacity. A Triangular flux makes a closer model."
    )


def _rounded_lanes(scenario: Scenario) -> str | None:
    given, whole = scenario.cell_lanes, whole_lanes(scenario) // drivers_for(scenario).lanes
    errors = np.abs(whole / given - 1)
    if not errors[worst := errors.argmax()]:
        return None
    return (
        "plant='sumo' rounds lanes to whole ones. That changes the capacity of "
        f"{np.count_nonzero(errors):,} cell(s) by up to {errors[worst]:.0%}, where "
        f"{given[worst]:.4g} lanes become {whole[worst]}, so jams may form elsewhere than in the "
        "model. Densities stay per lane of the scenario."
    )


def _narrow_ramps(scenario: Scenario) -> str | None:
    lane = scenario.flux.capacity / drivers_for(scenario).lanes
    flows = most_released(scenario)
    if not merges_by_turns(scenario) or max(flows, default=0) <= _BY_TURNS * lane:
        return None
    return (
        "On SUMO this road's on-ramps have one lane each, which merges by turns. Beside heavy "
        "traffic one may pass only half of a lane's flow, where the model gives it priority."
    )
