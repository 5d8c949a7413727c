"""Where SUMO's road is not the scenario's, in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lwr_gym.notes import Note, note
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.drivers import FITTED
from lwr_gym.scenario.names import part_name
from lwr_gym.sumo.drivers import drivers_for, triangle_of
from lwr_gym.sumo.fitting import Fit, fit
from lwr_gym.sumo.lanes import merges_by_turns, most_released, whole_lanes

# A flux is worth a warning once it differs from its triangle by this share of capacity.
_UNLIKE = 0.1
# Of a lane's capacity, a ramp that merges by turns is sure of about this share.
_BY_TURNS = 0.5


def caveats(scenario: Scenario) -> Iterator[Note]:
    if scenario.drivers == FITTED:
        yield _reached(scenario, fit(scenario))
    elif scenario.drivers:
        yield note(
            "sumo",
            f"SUMO's drivers are your own, {_spelled(scenario.drivers)}. Their capacity, jam "
            "density and drop are whatever they produce. The scenario's hold only in the model of "
            "the shield and the policies.",
        )
    elif scenario.bottlenecks:
        yield note(
            "sumo",
            "On SUMO a Bottleneck's drop is whatever the cars produce there, which may be none. "
            "The drop that the scenario gives holds only in the model of the shield and the "
            "policies. drivers='fitted' gives the cars that drop.",
        )
    yield from approximations(scenario)
    lane = scenario.flux.capacity / drivers_for(scenario).lanes
    if merges_by_turns(scenario) and max(most_released(scenario), default=0) > _BY_TURNS * lane:
        yield note(
            "sumo",
            "On SUMO this road's on-ramps have one lane each, which merges by turns. Beside heavy "
            "traffic one may pass only half of a lane's flow, where the model gives it priority.",
        )


def _reached(scenario: Scenario, fitted: Fit) -> Note:
    others = " Other bottlenecks have whatever these cars produce." * (
        len(scenario.bottlenecks) > 1
    )
    return note(
        "fitted_drivers",
        f"SUMO's drivers were fitted to {part_name(scenario, fitted.neck)!r}, which is to have "
        f"{fitted.target}. In further runs of that place and the way to it, they gave "
        f"{fitted.reached}, give or take {100 * fitted.scatter:.1f} points. That drop is an "
        "assumption, and no evidence that a real road has it."
        f"{others} They are {_spelled(fitted.drivers)}.",
        options=fitted.drivers,
        capacity=fitted.reached.capacity,
        drop=fitted.reached.drop,
    )


def _spelled(drivers: Any) -> str:
    return f"dict({', '.join(f'{name}={value!r}' for name, value in drivers.items())})"


def approximations(scenario: Scenario) -> Iterator[Note]:
    """Those that the user can avoid, and is warned of."""
    if scenario.drivers == FITTED:
        _, _, target, reached, _ = fit(scenario)
        if reached.misses(target):
            yield note(
                "sumo",
                f"drivers='fitted' found no plausible drivers that give {target}. The nearest "
                f"give {reached}, and are used.",
            )
    flux = scenario.flux
    u = np.linspace(0, flux.u_max, 201)
    if (gap := np.abs(flux(u) - triangle_of(flux)(u)).max() / flux.capacity) > _UNLIKE:
        yield note(
            "sumo",
            "plant='sumo' matches the flux's free-flow speed, capacity and jam density, but its "
            f"traffic follows a triangle, which is off this {type(flux).__name__} flux by up to "
            f"{gap:.0%} of capacity. A Triangular flux makes a closer model.",
        )
    given, whole = scenario.cell_lanes, whole_lanes(scenario) // drivers_for(scenario).lanes
    errors = np.abs(whole / given - 1)
    if errors[worst := errors.argmax()]:
        yield note(
            "sumo",
            "plant='sumo' rounds lanes to whole ones. That changes the capacity of "
            f"{np.count_nonzero(errors):,} cell(s) by up to {errors[worst]:.0%}, where "
            f"{given[worst]:.4g} lanes become {whole[worst]}, so jams may form elsewhere than in "
            "the model. Densities stay per lane of the scenario.",
        )
