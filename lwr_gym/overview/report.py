"""A road's overview as lines of text, and the moment that its picture shows."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from copy import deepcopy

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.envs.rendering import moment_of
from lwr_gym.envs.single import LWREnv
from lwr_gym.evaluation.comparison import TEST_EPISODES
from lwr_gym.evaluation.scoring.notes import draws_more_than_traffic, fingerprint
from lwr_gym.overview.entries import Group, action_groups, observation_groups
from lwr_gym.overview.loads import loads_of
from lwr_gym.overview.stakes import describe_stakes
from lwr_gym.pictures.moment import Moment
from lwr_gym.pictures.sketch import stretches
from lwr_gym.roads.bound import loses_all_starts, needed_widening, unsaved_starts
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import to_action
from lwr_gym.scenario.episode import draw_episode, even_count, even_seeds
from lwr_gym.scenario.notes import starts_notes
from lwr_gym.scenario.summary import outline
from lwr_gym.scenario.units import amount, for_people, label, unit
from lwr_gym.text import counted, episodes_of, glued, paragraph, rough, table

_MOST_LOADS, _MOST_MEMBERS = 8, 12
_CELL_STEPS = 5e6  # of all the episodes that are drawn but not played


def describe(name: str, scenario: Scenario, episodes: int, everything: bool) -> Iterator[str]:
    """So many `episodes` are played. Unless `everything` is wanted, long lists are cut short."""
    yield from paragraph(f"{name}: {outline(scenario)}")
    if scenario.links:  # a misspelt node shows here, as an exit
        yield from paragraph(_ends(scenario, everything))
    scenario, plant = scenario.override(plant="lwr"), scenario.plant
    if other := plant != "lwr":
        plant = "SUMO" if plant == "sumo" else plant
        yield from paragraph(f"{plant} was not started. All figures are those of the LWR model.")
    yield from paragraph(dict(scenario.remarks).get("period", ""))
    for note in starts_notes(scenario):
        yield from paragraph(note["text"])
    affordable = int(_CELL_STEPS / scenario.cells / scenario.steps)
    drawn = even_seeds(
        scenario, 0, max(episodes, min(affordable, even_count(scenario, TEST_EPISODES)))
    )
    draws = (draw_episode(scenario, np.random.default_rng(seed)) for seed in drawn)
    kinds = len({fingerprint(scenario, *draw) for draw in draws})
    if kinds == 1 < len(drawn) and not draws_more_than_traffic(scenario):
        drawn, episodes = range(1), 1
        which = "held-out episodes" if scenario.held_out_starts else "episodes"
        yield f"All {which} are the same, so one stands for them."
    elif kinds < len(drawn):
        yield f"The {episodes_of(drawn)} have only {counted(kinds, 'kind')} of traffic."
    parts = {
        "demands": _loads(scenario, drawn, everything),
        "costs": describe_stakes(scenario, drawn[:episodes], drawn),
        "bound": _bound(scenario, drawn, exact=not (other or scenario.uncertainty)),
        "entries": _entries(scenario, everything),
    }
    for topic, lines in parts.items():
        yield ""
        try:
            yield from lines
        except ValueError as refusal:  # such as too much work for the shield; the rest still helps
            yield from paragraph(f"Nothing can be said of the {topic}: {refusal}")


def _ends(scenario: Scenario, everything: bool) -> str:
    def nodes(kind: str) -> str:
        names = [repr(name) for name, node in scenario.network.nodes.items() if node.kind == kind]
        if len(names) > _MOST_MEMBERS and not everything:
            names[_MOST_MEMBERS - 1 :] = [f"{len(names) - _MOST_MEMBERS + 1:,} more"]
        return ", ".join(names) or "none"

    return f"Sources at the nodes: {nodes('source')}. Exits: {nodes('exit')}."


def _span(values: Floats) -> str:
    values = values[~np.isnan(values)]
    ends = [rough(end).replace("inf", "∞") for end in (values.min(), values.max())]
    return "–".join(dict.fromkeys(ends))


def _loads(scenario: Scenario, seeds: Sequence[int], everything: bool) -> Iterator[str]:
    loads = loads_of(scenario, seeds)
    shown = loads if everything or len(loads) == _MOST_LOADS + 1 else loads[:_MOST_LOADS]
    rows = [["", "demand", "capacity", "episodes over it"]]
    for load in shown:
        figures = ["", "", "never happens"]
        if not (absent := np.isnan(load.capacity)).all():
            figures = [_span(load.demand[~absent]), _span(load.capacity), f"{load.overloads:,}"]
        rows.append([load.name, *figures])
    yield from paragraph(
        f"{label(scenario, 'Peak demand', 'flow')} in {episodes_of(seeds)}, if nothing held it back"
    )
    yield from table(rows)
    if rest := loads[len(shown) :]:
        over = sum(load.overloads > 0 for load in rest)
        state = (
            f"{over:,} of them exceeded" if over else f"at up to {rest[0].worst:.0%} of capacity"
        )
        yield f"  and {len(rest):,} more, {state}"
    yield from paragraph(" ".join(_remarks(scenario, any(np.isinf(k.demand).any() for k in loads))))


def _remarks(scenario: Scenario, endless: bool) -> Iterator[str]:
    if endless:
        yield "A demand of ∞ enters a loop without a way out."
    if drops := [100 * part.drop for part in scenario.bottlenecks if part.drop]:
        yield f"Once jammed, a bottleneck loses {_span(np.array(drops))}% of its capacity."
    elif scenario.objective == "time_spent":
        yield (
            "No capacity drops in a jam here, not even where a lane ends, and a drop is what "
            "metering mostly prevents. Real roads lose about a tenth: state that with a "
            "Bottleneck, or [[bottlenecks]] in a file."
        )
    for rule, quantity in {"max_wait": "time", "max_queue": "vehicles"}.items():
        if limits := [own for r in scenario.meters if (own := getattr(r, rule)) is not None]:
            factor, name = for_people(scenario, quantity)
            span = f"{_span(np.multiply(limits, factor))} {name}".strip()
            yield f"{rule} is {span} at {counted(len(limits), 'meter')}, whatever the policy."
    if scenario.demand is None and not scenario.links:
        if 0 in scenario.controlled:
            flow = amount(
                scenario, scenario.cell_lanes[0] * scenario.flux(scenario.target[0]), "flow"
            )
            yield f"The inlet has no demand. Here it sends {flow}, the flow at the target u*."
        elif scenario.upstream == "free":
            yield "The free inlet is taken to send what the first cell does at the start."


def _bound(scenario: Scenario, seeds: Sequence[int], exact: bool) -> Iterator[str]:
    density = scenario.bound_density
    bound = f"The safety bound, an RMS density of {amount(scenario, density, 'density')}"
    bound += f" and {counted(len(scenario.barriers), 'barrier')}" * bool(scenario.barriers)
    bound += f" with a shield_margin of {scenario.shield_margin:g}" * bool(scenario.shield_margin)
    if loses_all_starts(scenario):
        text = f"{bound}, is too tight: no env takes this file, since none of its starts, or none "
        text += "of the held-out ones, can be kept safe. "
        text += _remedy(scenario, density, needed_widening(scenario, seeds))
    elif (scenario._our_shield or scenario.default_shield) == "forecast":
        text = f"{bound}, is left to the forecast shield, which proves nothing. The table above "
        text += "shows how well it keeps it."
    elif not (lost := unsaved_starts(scenario, seeds)):
        text = f"{bound}, can be kept: the predictive shield finds a safe way from the start of "
        text += f"each of {episodes_of(seeds)}." if len(seeds) > 1 else "the episode."
    else:
        text = f"{bound}, is too tight: from the start of {lost:,} of {episodes_of(seeds)}, the "
        text += "predictive shield finds no way that is safe in the worst case. "
        text += _remedy(scenario, density, needed_widening(scenario, seeds))
        text += " Or try shield=forecast, which reckons with the likely traffic."
    if any(not incident.announced for incident in scenario.incidents):
        text += " An unannounced incident may still break the bound."
    if not exact:
        text += " The plant is not the shield's model, so certify its shield_margin."
    yield from paragraph(text)


def _remedy(scenario: Scenario, density: float, factor: float | None) -> str:
    if factor is None:
        return "No bound would do. Lower shield_margin."
    u_bar = f"u_bar={_rounded_up(factor * scenario.u_bar):g}"
    if scenario.barriers:
        return (
            f"Raise it to {u_bar}, and make each barrier's {_rounded_up(factor):g} times as high."
        )
    wider = f"{_rounded_up(factor * density):g} {unit(scenario, 'density')}".strip()
    return f"A bound of {wider}, or {u_bar}, would do."


def _rounded_up(value: float) -> float:
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return math.ceil(value / step) * step


def _entries(scenario: Scenario, everything: bool) -> Iterator[str]:
    direct = scenario.action_mode == "density"
    action = "Action, as densities or speeds" if direct else "Action, each entry from −1 to 1"
    seen = "Observation" + f", which {scenario.observation} replaces" * bool(scenario.observation)
    parts = {action: action_groups(scenario), seen: observation_groups(scenario)}
    width = max(len(_indices(group.entries)) for groups in parts.values() for group in groups)
    for title, groups in parts.items():
        yield title
        for group in groups:
            yield from paragraph(
                _spell(group, everything), f"  {_indices(group.entries):<{width}}  "
            )


def _indices(entries: range) -> str:
    return "–".join(dict.fromkeys(map(str, (entries[0], entries[-1]))))


def _spell(group: Group, everything: bool) -> str:
    names = [glued(f"[{_indices(entries)}] {name}") for entries, name in group.members]
    if len(names) == 1:
        names = [glued(group.members[0].name)]
    if len(names) > _MOST_MEMBERS and not everything:
        names[2:-1] = [glued(f"{len(names) - 3:,} more")]
    return f"{group.meaning}: {', '.join(names)}" if names else group.meaning


def fullest_moment(scenario: Scenario) -> Moment:
    """By its RMS density in the first test episode, on the model, without control or a shield."""
    scenario = scenario._compiled.override(shield=None, plant="lwr")
    whole = stretches(scenario)[0]
    action = to_action(scenario, scenario.open_settings)
    with closing(LWREnv(scenario)) as env:
        env.reset(seed=0)

        def step() -> Moment:
            env.step(action)
            return deepcopy(moment_of(env.roads, 0))

        return max((step() for _ in range(scenario.steps)), key=lambda now: whole.rms(now.cells))
