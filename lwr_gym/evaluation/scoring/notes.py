"""The notes on played episodes. The scenario and the policy bring their own."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.evaluation.scoring.scores import CRAWL, figure, main_score, share
from lwr_gym.notes import Note, note, warn
from lwr_gym.scenario import Scenario, Schedule, Sensors
from lwr_gym.scenario.clock import when_played
from lwr_gym.scenario.episode import draw_episode
from lwr_gym.scenario.names import part_name
from lwr_gym.scenario.period import meets
from lwr_gym.scenario.units import for_people, unit
from lwr_gym.stored.run_folder import Run
from lwr_gym.text import rough

_STUCK = 0.1  # of the steps


class Identity(NamedTuple):
    """Equal for the repeats of an episode."""

    traffic: bytes  # the `fingerprint`
    hidden: int  # the key of all else that is drawn, or 0 if nothing is


class Training(NamedTuple):
    """What is known of the episodes that a policy learned from."""

    known: bool  # a baseline's and our own runs' are
    run: Run | None = None
    seed: int | None = None  # of a user's model


def draws_more_than_traffic(scenario: Scenario) -> bool:
    """Whether episodes differ in more than their first state and disturbances.

    This names what draws nothing, so that any other setting counts as random.
    """
    sensors = scenario.sensors or Sensors()
    return not (
        scenario.plant == "lwr"
        and scenario.noise == 0
        and sensors == Sensors(sensors.sections, sensors.positions, delay=sensors.delay)
        and not scenario.true_road.spread._draws
    )


def by_outcome(
    scenario: Scenario, episodes: list[Identity], scores: dict[str, Floats]
) -> list[Identity]:
    """Only its results tell whether a user's plant draws anything from its seed."""
    if draws_more_than_traffic(scenario.override(plant="lwr")):
        return episodes
    rows = np.column_stack([scores[key] for key in scores if key != "seconds_per_decision"])
    kinds = np.unique(rows, axis=0, return_inverse=True)[1].ravel().tolist()
    return [Identity(episode.traffic, kind) for episode, kind in zip(episodes, kinds, strict=True)]


def fingerprint(scenario: Scenario, initial: Any, signals: Any) -> bytes:
    """Equal for episodes with the same first state and the same disturbances."""
    parts = [np.full(scenario.cells, initial), *(row[: scenario.steps] for row in signals)]
    return hashlib.sha256(np.concatenate(parts, dtype=np.float64).tobytes()).digest()


def _training_episodes(scenario: Scenario) -> set[bytes]:
    """One draw from each start. Where anything else is random, no other episode equals it."""
    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=[1]))  # no env's generator
    return {
        fingerprint(scenario, *draw_episode(scenario, rng, start))
        for start in scenario.split_starts
    }


def _met_in_training(
    trained: Scenario, played: Scenario, episodes: dict[float, Identity]
) -> set[bytes]:
    """A period cuts the same counts into other episodes, whose traffic is not new for that."""
    measured = all(isinstance(played.inputs[index].signal, Schedule) for index in played.varying)
    if not (played.clock and measured and trained.signals == played.signals):
        return set()
    starts, length = trained.split_starts, played.horizon
    return {e.traffic for begin, e in episodes.items() if meets(trained, starts, begin, length)}


def episodes_note(
    scenario: Scenario,
    seeds: Sequence[int],
    episodes: Sequence[Identity],
    starts: Floats,
    training: Training,
) -> Note:
    """Traffic that training has seen is not unseen, whatever else was drawn with it."""
    seen = _training_episodes(scenario.override(split="train"))
    if (run := training.run) is not None:
        seen |= _training_episodes(run.scenario)
        first, count = (run.validation_seeds.get(key, 0) for key in ("first", "count"))
        seen |= {e.traffic for e, n in zip(episodes, seeds, strict=True) if 0 <= n - first < count}
        seen |= _met_in_training(run.scenario, scenario, dict(zip(starts, episodes, strict=True)))
    total, distinct = len(episodes), len(set(episodes))
    fresh = sum(episode.traffic not in seen for episode in set(episodes))

    if distinct == 1:
        text = "1 episode" + (f", repeated {total:,} times" if total > 1 else "")
    else:
        text = f"{distinct:,} distinct episodes"
        text += f", repeated to make {total:,}" if total > distinct else ""
    if fresh == distinct:
        text += f", {'all ' * (distinct > 1)}unseen in training." if training.known else "."
    elif draws_more_than_traffic(scenario):
        text += f". The traffic of {distinct - fresh:,} is that of a training episode, not unseen."
    elif distinct == 1:
        text += ". It is a training episode, not unseen."
    else:
        text += f". {distinct - fresh:,} of them are training episodes, not unseen."

    turns, count = Counter(starts).values(), len(scenario.split_starts)
    if (least := min(turns)) < (most := max(turns)) and total > count:
        in_turn = (least, most) == (total // count, total // count + 1) and total % count
        text += f" One start counts {most:,} times and another {least:,}"
        text += f", since {total:,} is no multiple of {count:,}." if in_turn else "."
    if 1 < (traffics := len({episode.traffic for episode in episodes})) < distinct:
        text += f" They have only {traffics:,} kinds of traffic, which the intervals resample."

    unknown = fresh and not training.known
    if unknown and training.seed in seeds:
        text += (
            f" The model's seed, {training.seed}, starts its training on these seeds. Train with "
            f"one above {max(seeds):,}."
        )
    elif unknown:
        text += " Which episodes your policy was trained on is not known."
    text = f"{text} {when_played(scenario, starts)}".strip()
    unseen = None if unknown else fresh
    return note("episodes", text, episodes=total, distinct=distinct, unseen=unseen)


def action_notes(scenario: Scenario, clipped: float, like_densities: bool) -> list[Note]:
    """Nothing tells an env in which unit an action is meant."""
    mode, u_max = scenario.action_mode, scenario.flux.u_max
    if mode == "density":
        reading = f"With action_mode='density', an action is a density from 0 to {u_max:g}."
        reading += " It begins at a meter's min_rate." * any(r.min_rate for r in scenario.meters)
        reading += " A sign's is a speed, from its lowest on." * bool(scenario.signs)
        reading += " If yours run from −1 to 1, set action_mode='normalized'."
    else:
        reading = "With action_mode='normalized', an action runs from −1 to 1."
        reading += " If yours are densities, set action_mode='density'."
    if clipped:
        text = f"{share(clipped)} of the actions were out of range, and were clipped. {reading}"
        return [warn("action_mode", text) if clipped > 0.5 else note("action_mode", text)]
    if like_densities and mode != "density":
        return [note("action_mode", f"No action was negative. {reading}")]
    return []


def outcome_notes(scenario: Scenario, scores: dict[str, Floats], lengths: list[int]) -> list[Note]:
    notes = []
    if scores["unrecoverable_episodes"].any():
        text = "In an unrecoverable episode the shield met a state from which "
        if scenario.signs or scenario.metered_links:
            text += "its backup, which leaves signs dark and links open, is not sure to keep "
            text += "B ≥ 0. Another policy might."
        elif any(ramp._overruled for ramp in scenario.meters):
            text += "its backup, which cannot hold a ramp past max_wait or max_queue, is not sure "
            text += "to keep B ≥ 0."
        else:
            text += "no policy is sure to keep B ≥ 0."
        text += " Raise u_bar or preview, or lower the disturbance."
        text += " An Incident can lead to such a state." * bool(scenario.incidents)
        notes.append(note("unrecoverable", text))
    unsafe = (scores["violating_episodes"] > 0) & (scores["unrecoverable_episodes"] == 0)
    if scenario._our_shield == "predictive" and unsafe.any():
        count, uncertain = int(unsafe.sum()), int(scores["uncertain_episodes"][unsafe].sum())
        text = f"{count:,} episode(s) were unsafe behind the shield, though not unrecoverable."
        if uncertain:
            text += (
                f" In {uncertain:,} it reported 'uncertain': not even its backup passed its test."
            )
        if not scenario.exact_model:
            text += (
                " The plant is not the shield's model, so safety rests on shield_margin. certify "
                "finds one."
            )
        notes.append(note("unsafe", text, episodes=count, uncertain=uncertain))
    if scenario._our_shield == "forecast" and unsafe.any():
        count, uncertain = int(unsafe.sum()), int(scores["uncertain_episodes"][unsafe].sum())
        text = (
            f"{count:,} episode(s) were unsafe behind the forecast shield. A higher shield_margin "
            "helps, unless the meters cannot keep this bound at all. certify finds one."
        )
        notes.append(note("unsafe", text, episodes=count, uncertain=uncertain))
    if scenario.shield and not scenario._our_shield and unsafe.any():
        count = int(unsafe.sum())
        text = f"{count:,} episode(s) were unsafe behind the shield {scenario.shield}."
        notes.append(note("unsafe", text, episodes=count, uncertain=0))
    if scenario._our_shield == "predictive" and (stuck := scores["stuck"].mean()) >= _STUCK:
        text = (
            f"The predictive shield was stuck on its backup in {share(stuck)} of the steps: no "
            "action is safe there against the worst traffic. So these scores say more of the "
            "backup than of the policy. shield=forecast reckons with the likely traffic instead, "
            "and proves nothing."
        )
        notes.append(note("stuck", text, ratio=float(stuck)))
    if short := sum(length < scenario.steps for length in lengths):
        text = (
            f"The env ended {short:,} of {len(lengths):,} episodes before the horizon. Their "
            "scores cover only the steps taken."
        )
        notes.append(note("ended_early", text, episodes=short))
    return notes


def traffic_notes(scenario: Scenario, measured: dict[str, Floats]) -> list[Note]:
    """What limits a corridor's distance, delay, travel time and waits."""
    if "delay" not in measured:
        return []
    notes = []
    if scenario.plant == "sumo":
        text = (
            "In SUMO, distance, delay and travel time come from the cars' own speeds, sampled "
            "every two seconds. Delay counts from the flux's free-flow speed, which cars in "
            "traffic do not keep."
        )
        notes.append(note("estimated_speeds", text))
    if scenario.links:
        route = scenario.network.longest_route
        start, end = route[0].start, route[-1].end
        way = (
            f"once around the loop from {start!r}" if start == end else f"from {start!r} to {end!r}"
        )
        text = f"The travel time is that of the longest route, {way}."
        text += " Waits are those at on-ramps, not on metered links." * bool(scenario.metered_links)
        text += " Throughput counts exits, not off-ramps." * bool(scenario.off_ramps)
        notes.append(note("route", text, links=[link.name for link in route]))
    free = ["the inlet"] * (scenario.demand is None and 0 in scenario.controlled)
    free += ["a ramp without a meter or storage"] * any(not r._queued for r in scenario.on_ramps)
    if free and scenario.objective != "time_spent":  # else the scenario's own note says more
        text = (
            f"No queue forms at {' or at '.join(free)}, so delay omits whoever is kept out there."
        )
        notes.append(note("unqueued", text))
    if count := int(measured["standstill"].sum()):
        text = (
            f"In {count:,} episode(s) traffic stood still somewhere. The travel time takes it to "
            f"move at {CRAWL:.0%} of the free-flow speed, and so is too low."
        )
        notes.append(note("standstill", text, episodes=count))
    # A tenth of what the road holds at the critical density.
    notable = 0.1 * scenario.flux.critical_density * scenario.lane_length
    if count := int((measured["delay_left"] > notable).sum()):
        text = (
            f"In {count:,} episode(s) a jam or a queue outlasts the episode. Delay and time spent "
            "omit the rest of it, which may differ between policies. Lengthen the episodes."
        )
        notes.append(note("still_delayed", text, episodes=count))
    if "longest_wait" not in measured:
        return notes
    rounding = 1e-9 * scenario.flux.u_max * scenario.dx
    least = 1.0 if scenario.plant == "sumo" else rounding
    if count := int((measured["inlet_queue"] > measured["longest_queue"] + least).sum()):
        text = (
            f"In {count:,} episode(s) an inlet's queue outgrew every ramp's. It counts in the "
            "delay, but not in the longest queue and wait."
        )
        notes.append(note("inlet_queue", text, episodes=count))
    last = measured["last_wait"]
    if count := int(((last > 0) & (last == measured["longest_wait"])).sum()):
        text = f"In {count:,} episode(s) the longest wait is not over at the end, so it is too low."
        notes.append(note("still_waiting", text, episodes=count))
    return notes + (_limit_notes(scenario, measured) if "time_past_limit" in measured else [])


def _limit_notes(scenario: Scenario, measured: dict[str, Floats]) -> list[Note]:
    """One for each ramp at which a max_wait or a max_queue could not be kept."""
    notes, (factor, name) = [], for_people(scenario, "time")
    for column, ramp in enumerate(filter(None, scenario.queues)):
        times, flat_out = (measured[key][:, column] for key in ("time_past_limit", "time_flat_out"))
        if not times.any():
            continue
        rules = [rule for rule in ("max_wait", "max_queue") if getattr(ramp, rule) is not None]
        causes = ["the road had no room"] * bool((flat_out < times).any())
        causes += ["the ramp was already sending its capacity"] * bool(flat_out.any())
        count, longest = int((times > 0).sum()), f"{rough(times.max() * factor)} {name}".strip()
        place = part_name(scenario, ramp)
        text = (
            f"At {place}, {' or '.join(rules)} was passed in {count:,} "
            f"episode(s), for {'up to ' * (count > 1)}{longest}, because {' or '.join(causes)}."
        )
        notes.append(
            note("limit_passed", text, ramp=place, episodes=count, time=float(times.max()))
        )
    return notes


def shielded_open_notes(
    scenario: Scenario, scores: dict[str, float], today: dict[str, float] | None
) -> list[Note]:
    """For the policy "open". `today` holds its scores without the shield, if it played so."""
    if not scores["intervention_rate"]:
        return []
    acts = share(scores["intervention_rate"])
    text = f"This is not the uncontrolled road: the shield acts on {acts} of the steps."
    if today is not None:
        text += f" {describe_today(scenario, today)}"
    return [note("shielded_open", text)]


def describe_today(scenario: Scenario, today: dict[str, float]) -> str:
    key = main_score(scenario)
    name, quantity = ("a time cost", "delay") if key == "time_cost" else ("a ∫V dt", "integral")
    cost = f"{figure(today[key])} {unit(scenario, quantity)}".strip()
    return (
        f"Without the shield, as the road is today, open has {name} of {cost}, and "
        f"{share(today['violating_episodes'])} of its episodes are unsafe."
    )
