"""One frozen, validated description serves the envs, the shields, MPC and the run folder."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

from lwr_gym import checks
from lwr_gym.notes import warn
from lwr_gym.scenario.clock import clock_of
from lwr_gym.scenario.keywords import KEYWORDS, Keywords
from lwr_gym.scenario.period import pick_period
from lwr_gym.scenario.placement import ON_A_NETWORK
from lwr_gym.scenario.summary import summarise
from lwr_gym.scenario.truth import check_truth
from lwr_gym.scenario.validation import validate

OVERRIDES = (*KEYWORDS, "period")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Scenario(Keywords):
    """The full description of a task: the road, its traffic, the goal and what the agent sees.

    It is checked when it is made, and cannot change; `override` makes a changed copy. Each field is
    also a keyword of `gym.make`, `evaluate`, `train` and the like. The defaults are the paper's
    first example. Any consistent units of length and time will do. Densities (u) are vehicles per
    length and lane, and flows are vehicles per time over all lanes.

    The agent should keep V = ½ ∫(u − u_star)² dx low, or else the time that vehicles spend. The
    road is safe while the margin B = u_bar² − ∫u² dx is at least 0. Both integrals run over all
    lanes. A signal is a number, a `Schedule`, `Pulses` or a `Peak`. A position is a number within
    `domain`, or on a network a pair (link's name, distance along it).

    Args:
        flux: The fundamental diagram of one lane, from `lwr_gym.flux`. It gives the flow at each
            density.
        domain: The positions of the inlet and the exit.
        cells: The number of equal cells that the road is simulated in.
        lanes: A number, or pairs (position, lanes from there on) that begin at the inlet. Empty is
            one lane.
        links: A network, as a list of `Link`. They replace `domain`, `cells`, `lanes`, `upstream`,
            `downstream`, `demand` and `side`.
        cell_length: The length of a network's cells. None without links.
        nodes: Where pictures put a network's nodes, as `{name: (x, y)}`.
        ramps: A list of `OnRamp` and `OffRamp`.
        bottlenecks: A list of `Bottleneck`: places that lose capacity in a jam.
        speed_limits: A list of `SpeedLimit`: signs that the agent sets.
        incidents: A list of `Incident`: lanes that close for a while.
        units: The `Units` that label tables and pictures. None labels nothing.
        clock: What a clock shows at time 0, such as "06:00" or "2024-03-05 06:00". Tables and
            pictures then give times so, and `override` takes a `period`. Where the data has gaps or
            the clocks change, rows (from, to, what it shows at from). None counts from the start.
        mileposts: A list of `Milepost`, by which tables and pictures give positions.
        initial: The densities at an episode's start: a number, one for each cell, a function of the
            position, a `Wave`, or "ends" for the straight line from `upstream` to `downstream`.
        upstream: The density before the inlet, where the agent does not set it: a signal, or "free"
            for that of the first cell.
        downstream: The same beyond the exit. 0 lets all traffic leave.
        demand: The flow that arrives at the inlet, as a signal, in place of `upstream`. What cannot
            enter waits in a queue. With None the inlet has no queue.
        plant: What simulates the road: "lwr", the fluid model; "sumo", car by car; or a class or
            function that makes your own simulator, with `reset(scenario, density, seed)` and
            `step(arrivals, meters, signs)`.
        drivers: SUMO's. None is its default car, scaled to the flux. "fitted" finds those that give
            the bottleneck its capacity and its drop. A dict holds attributes of a `vType`.
        scheme: The numerical method: "godunov", or "rusanov" to reproduce the paper.
        uncertainty: An `Uncertainty`, by which the true road differs from the model. With None the
            model is exact.
        truth: Keywords for the true road alone, such as `dict(cells=80)`. Controllers and the
            shield keep the scenario as their model, and learn of the truth only through sensors.
        control_interval: The time of one step, for which an action is held.
        horizon: The time that an episode lasts.
        starts: The times on each `Schedule` at which an episode may begin. Each episode draws one.
        held_out_starts: The same, kept for tests.
        dropped_starts: How many starts of each kind a scenario file lost, because no policy keeps
            them safe. The file's reader sets it; None is unknown.
        split: "train", or "test" to draw from `held_out_starts` if there are any.
        objective: What the reward counts: "V", or "time_spent" on the road and in queues.
        u_star: The target density of V: a number, one for each cell, or a function of the position.
        u_bar: The safety bound. To bound the root-mean-square density by ρ, pass ρ √(length ×
            lanes).
        barriers: A list of `Barrier`: stretches with a safety bound of their own.
        violation_weight: The reward's weight on max(0, −B) / u_bar².
        reward: A function of a batch of `roads` that gives each road's reward, in place of ours.
            No score but "own_return" depends on it.
        side: The ends whose density the agent sets: "left" (the inlet), "right" (the exit), "both",
            or None for meters and signs alone.
        action_mode: "normalized" for actions from −1 to 1, or "density" for the densities
            themselves, and a sign's speed.
        sensors: The `Sensors` from which the agent, the baselines and the shield learn of the road.
            With None every cell is read, without error.
        sections: The number of stretches whose mean densities the agent observes. With None it
            observes every cell.
        preview: For how many steps, this one included, the agent and the shield know the signals. A
            road with queues, links or incidents has at least 1.
        noise: The standard deviation of Gaussian noise on the densities that the agent observes.
        observe_margin: Whether the observation ends with B / u_bar².
        observe_readings: Whether the observation shows the sensors' latest readings, in place of
            the shield's estimate of the road.
        observation: A function of a batch of `roads` that gives each road's observation, in place
            of ours.
        shield: What corrects unsafe actions: "predictive", which simulates the worst traffic ahead,
            "forecast", which simulates the likely traffic and proves nothing, the paper's filters
            "cbf" and "clf-cbf", or None. Your own is a function of (roads, action) that gives the
            actions to apply. `[mine, "predictive"]` puts one of ours after it.
        default_shield: "predictive" or "forecast": the one that `evaluate`, `train`, `tune` and
            `certify` put on if `shield` is not given. An env has no shield unless it is asked to.
        shield_margin: A reserve from 0 to 1. The shield keeps B at or above this share of u_bar².
        shield_penalty: The reward's weight on how far the shield moved the action, as a share of
            its range.
        alpha: The gain on V of the paper's controller and of "clf-cbf": how fast V must fall.
        beta: The gain on B of that controller and of both filters: how fast B may fall.
        assumed: What was chosen for the keys that a scenario file leaves out, as pairs of a keyword
            and the missing line. The file's reader sets it.
        remarks: Notes on how the scenario came about, such as a gap in a file of counts, as pairs
            of a kind and a text. The file's reader and `override` set it.
    """

    def __post_init__(self) -> None:
        validate(self)
        if self.truth is not None:
            vars(self)["_true_road"] = check_truth(self)

    @property
    def true_road(self) -> "Scenario":
        """The scenario that the plant plays: this one, with its `truth` applied."""
        road: Scenario = vars(self).get("_true_road", self)
        return road

    @property
    def nominal(self) -> "Scenario":
        """This scenario on a road that is just its model, and is seen without error."""
        return self.override(sensors=None, uncertainty=None, truth=None, plant="lwr")

    @property
    def _compiled(self) -> "Scenario":
        """Without a user's functions. A correction is charged for where their shield runs."""
        if not self._functions:
            return self
        penalty = 0.0 if "shield" in self._functions else self.shield_penalty
        ours: dict[str, Any] = {"shield": self._our_shield, "shield_penalty": penalty}
        return self.override(reward=None, observation=None, **ours)

    def __repr__(self) -> str:
        return summarise(self)

    def __eq__(self, other: Any) -> bool:
        return self is other or (type(other) is type(self) and not self._differences(other))

    def __hash__(self) -> int:
        keys = (f.name for f in fields(self) if f.compare and f.name != "bottlenecks")
        return hash(tuple(getattr(self, key) for key in keys))

    def _differences(self, other: "Scenario") -> list[str]:
        """The keywords that the two do not share. A reach of one cell is like none."""
        keys = [f.name for f in fields(self) if f.compare]
        unlike = [key for key in keys if getattr(self, key) != getattr(other, key)]
        if "bottlenecks" in unlike:
            own, theirs = (road.with_reaches(road.bottlenecks) for road in (self, other))
            return [key for key in unlike if key != "bottlenecks" or own != theirs]
        return unlike

    def clock_at(self, time: float) -> str:
        """Tell what its `clock` shows.

        Args:
            time: A time on its schedules, such as one of `starts`.

        Returns:
            Such as "Tue 2024-03-05 06:00", or "06:00" without dates.
        """
        if (clock := clock_of(self)) is None:
            raise ValueError("this scenario has no clock. Give it one, such as clock='06:00'.")
        return clock.spell(clock.reading(checks.number("time", time, -1e9, 1e9)))

    def override(self, *, period: Any = None, **keywords: Any) -> "Scenario":
        """Make a changed copy, which is checked anew.

        Args:
            period: On a road with a `clock`, the days and hours to make episodes of, such as
                "Mon-Fri 06:00-10:00" or "2024-03-05". It sets `starts`, `held_out_starts` and
                `horizon`. Whatever takes a scenario's keywords takes this one too.
            **keywords: The fields to change.

        Returns:
            The new scenario.
        """
        if period is not None:
            for key in filter(keywords.__contains__, ("starts", "held_out_starts", "horizon")):
                raise ValueError(f"period cannot be combined with {key}, which it sets. Drop one.")
            whole = self.override(**keywords)
            episodes, said = pick_period(whole, period)
            others = [pair for pair in whole.remarks if pair[0] != said["kind"]]
            return whole.override(**episodes, remarks=[*others, (said["kind"], said["text"])])
        if not keywords:
            return self
        checks.refuse_unknown("keyword", keywords, OVERRIDES)
        keywords = _labels_that_fit(self, keywords) | keywords
        if "cells" in keywords and self.sections is not None:
            cells = checks.integer("cells", keywords["cells"], 2)
            keywords.setdefault("sections", min(self.sections, cells))
        if keywords.keys() & {"starts", "held_out_starts"}:
            keywords.setdefault("dropped_starts", None)
        keywords.setdefault("assumed", [pair for pair in self.assumed if pair[0] not in keywords])
        if self.links:  # these follow from the links
            keywords = {name: getattr(Keywords, name) for name in ON_A_NETWORK} | keywords
        if keywords.get("plant", "sumo") != "sumo":  # the drivers go with their plant
            keywords.setdefault("drivers", None)
        if "links" in keywords:
            keywords.setdefault("nodes", ())
        changed = replace(self, **keywords)
        checks.settle(changed, remarks=_with_side_effects(self, changed, keywords))
        return changed


def _labels_that_fit(before: Scenario, keywords: dict[str, Any]) -> dict[str, Any]:
    """A file brings its clock and mileposts unasked, so they must not stand in a change's way."""
    if keywords.get("units", before.units) != before.units:
        return {"clock": None, "mileposts": ()}
    if "links" not in keywords or not isinstance(links := keywords["links"], list | tuple):
        return {}
    names = {getattr(link, "name", "") for link in links} or {None}
    return {"mileposts": [post for post in before.mileposts if post._link in names]}


def _with_side_effects(
    before: Scenario, changed: Scenario, keywords: dict[str, Any]
) -> tuple[tuple[str, str], ...]:
    """`changed.remarks` with what an override did unasked, and without what no longer holds."""
    replaced = changed.demand is not None and changed.initial != "ends"
    widened = not math.isclose(changed.lane_length, before.lane_length)
    holds = {"no_effect": replaced, "bound_changed": not widened and "u_bar" not in keywords}
    holds["period"] = "remarks" in keywords or "horizon" not in keywords
    kept = [pair for pair in changed.remarks if holds.get(pair[0], True)]
    said = []
    if replaced and changed.upstream != before.upstream:
        text = (
            "upstream has no effect beside demand, which feeds the inlet in its place. "
            "Change demand, or set demand=None."
        )
        said.append(warn("no_effect", text, stacklevel=3))
    # Other cells move a change of lanes to another face.
    relaid = "lanes" in keywords or ("cells" in keywords and "domain" not in keywords)
    if relaid and widened and "u_bar" not in keywords:
        text = (
            f"u_bar bounds ∫u² over all lanes, so with these lanes and cells it allows an RMS "
            f"density of {changed.bound_density:.4g}, in place of {before.bound_density:.4g}. "
            "Give u_bar too."
        )
        said.append(warn("bound_changed", text, stacklevel=3))
    pairs = [(own["kind"], own["text"]) for own in said]
    return (*kept, *(pair for pair in pairs if pair not in kept))
