"""The sections that say what the controllers gain, and who pays for it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.evaluation.reports.page.markup import Html, bullets, joined, named, small, table, tag
from lwr_gym.evaluation.reports.page.study import Case, Study, lead_score
from lwr_gym.evaluation.reports.ramps import ramp_cells, ramp_headings, tenths
from lwr_gym.evaluation.scoring.scores import SCORES, share
from lwr_gym.evaluation.scoring.statistics import Estimate, estimate
from lwr_gym.policies.loading.agents import Shipped, Stored
from lwr_gym.scenario import OnRamp
from lwr_gym.scenario.clock import when_played
from lwr_gym.text import counted

_NOUNS = {"delay": "delay", "integral_V": "distance from the target density"}
_FEW_SAMPLES = 10
# A reader who stops after the findings must have seen these.
_WEIGHTY = {
    "untuned": "Not tuned for this road, and perhaps much better once tuned",
    "other_scenario": "Trained or tuned for another road, or for other traffic",
    "still_delayed": "A jam or a queue is left at the end, whose further delay is not counted",
    "limit_passed": "A limit on waits or queues could not always be kept",
    "stuck": "The shield was stuck on its last resort, which costs much time",
    "ended_early": "Some episodes ended early, and count only so far",
}


def _change(study: Study, case: Case, key: str) -> tuple[Estimate, Estimate | None]:
    """Against no control, episode by episode: as a difference, and as a share if there is one."""
    values, today, groups = case.run.scores[key], study.today.run.scores[key], case.run.groups
    difference = estimate(values - today, groups=groups, signed=True)
    if not today.any():
        return difference, None
    ratio, low, high = estimate(values, today, groups)
    if low is None or high is None:
        return difference, Estimate(ratio - 1, None, None)
    return difference, Estimate(ratio - 1, low - 1, high - 1)


def _percent(value: float) -> str:
    return f"{abs(value):,.0%}" if abs(value) >= 0.095 else share(abs(value))


def _signed(text: str, value: float) -> str:
    return ("−" if value < 0 else "+" * (value > 0)) + text


def findings(study: Study) -> Html:
    key = lead_score(study.scenario)
    level = study.amount(study.today.run.summary()[key], str(SCORES[key].quantity))
    each = " in the mean episode" * (study.samples > 1)
    how = "With the shield alone" if study.today.run.summary()["intervention_rate"] else None
    return joined(
        tag("p", f"{how or 'Without control'}, the {_NOUNS[key]} is ", tag("b", level), each, "."),
        bullets(_finding(study, case, key) for case in study.cases[1:]),
        tag("aside", tag("h3", "How far to trust this"), bullets(_caveats(study))),
    )


def _finding(study: Study, case: Case, key: str) -> Iterator[Any]:
    quantity, (difference, part) = str(SCORES[key].quantity), _change(study, case, key)
    size = _percent(part.mean) if part else study.amount(abs(difference.mean), quantity)
    change = (
        f"{size} {'less' if difference.mean < 0 else 'more'}" if difference.mean else "the same"
    )
    yield case.shown, ": ", tag("b", f"{change} {_NOUNS[key]}")
    yield f", at {study.amount(case.run.summary()[key], quantity)}."
    if any((own.low or 0) < 0 < (own.high or 0) for own in (difference, part) if own):
        yield " That may be chance."
    if case.ramps and (worst := max(case.ramps, key=lambda r: r["longest_wait"]))["longest_wait"]:
        wait = f"{tenths(study.scenario, worst['longest_wait'], 'time')} {study.unit('time')}"
        yield f" The longest wait is {wait.strip()} (", named(worst["ramp"]), ")."
    pairs = zip(case.ramps, study.queued_ramps, strict=True)
    beyond = [row["longest_queue"] - own.storage for row, own in pairs if own.storage is not None]
    if over := [excess for excess in beyond if excess > 1e-6]:
        most = study.amount(np.ceil(max(over)) if study.scenario.units else max(over), "vehicles")
        yield f" The queue outgrows its storage at {counted(len(over), 'ramp')}, by up to {most}."


def _caveats(study: Study) -> Iterator[Any]:
    scenario = study.scenario
    unfitted = ["The scenario records no test of its model against measured traffic."]
    yield from study.notes_of("fitted")[:1] or unfitted * bool(scenario.units)
    if study.samples == 1 or study.same_traffic:
        yield "Only one pattern of traffic was simulated. It says nothing of how days differ."
    elif study.samples < _FEW_SAMPLES:
        yield f"The results rest on only {study.samples} different episodes."
    for case in (case for case in study.cases if case.contender.runs):
        yield case.named, f" is the mean of {counted(len(case.contender.runs), 'training run')}."
    if seen := [case for case in study.cases if _has_seen_its_test(case)]:
        yield (
            "Scored on traffic that it was tuned or trained on, which flatters it: ",
            _names(study, seen),
            ".",
        )
    if scenario.objective == "time_spent" and scenario.plant == "lwr":
        yield _on_drops(scenario.true_road.drop_ranges)
    yield from study.notes_of("sumo")
    if study.stress:
        yield "See ", tag("a", "how far the gains hold", href="#stress"), " on other roads."
    elif not scenario.sensed and len(study.cases) > 1:
        yield (
            "The simulated road is just what the controllers expect, and their readings are "
            "perfect. A real road is harder."
        )
    for kind, text in _WEIGHTY.items():
        if cases := [c for c in study.cases if any(note["kind"] == kind for note in c.notes)]:
            yield text, ": ", _names(study, cases), "."
    yield "Read ", tag("a", "the notes", href="#notes"), " before you quote a figure."


def _has_seen_its_test(case: Case) -> bool:
    kinds = {note["kind"]: note for note in case.notes}
    recipes = (player.recipe for player in case.contender.players)
    learned = "tuned" in kinds or any(isinstance(own, Stored | Shipped) for own in recipes)
    return learned and kinds["episodes"]["unseen"] not in (None, kinds["episodes"]["distinct"])


def _on_drops(drops: Floats) -> str:
    if not drops.any():
        return (
            "No bottleneck carries less once it jams, so control gains only where it keeps a jam "
            "from blocking a way off the road."
        )
    span = " to ".join(dict.fromkeys(f"{drop:.0%}" for drop in (drops.min(), drops.max())))
    return (
        f"Any gain depends on the capacity drop: a jammed bottleneck is taken to carry {span} "
        "less. With a smaller drop, control gains less, or loses."
    )


def _names(study: Study, cases: Sequence[Case]) -> Any:
    if len(cases) == len(study.cases):
        return "every case"
    return [(", " * bool(n), case.named) for n, case in enumerate(cases)]


def comparison(study: Study) -> Html:
    key, scores = lead_score(study.scenario), study.today.run.scores
    quantity = str(SCORES[key].quantity)
    others = {
        "delay": "Delay",
        "time_spent": "Time spent",
        "travel_time": "Mean travel time",
    }
    others = {k: name for k, name in others.items() if k in scores and k != key}
    headings = ["", study.heading(_NOUNS[key].capitalize(), quantity)]
    headings += [study.heading("Change", quantity), "Change (%)"]
    headings += [study.heading(name, str(SCORES[k].quantity)) for k, name in others.items()]
    headings += ["Episodes over the density limit", "Time that the shield acts"]
    longest = max(case.run.summary()[key] for case in study.cases) or 1.0

    def level(value: float) -> str:
        return study.number(value, quantity)

    def cell(found: Estimate | None, show: Any) -> Any:
        if found is None or found.low is None:
            return found and show(found.mean)
        return show(found.mean), small(f"{show(found.low)} to {show(found.high)}")

    rows = []
    for case in study.cases:
        means = case.run.summary()
        difference, part = (None, None) if case is study.today else _change(study, case, key)
        bar = f"width:{means[key] / longest:.1%};background:{case.colour}"
        row = [
            (case.named, tag("span", class_="bar", style=bar)),
            cell(estimate(case.run.scores[key], groups=case.run.groups), level),
            cell(difference, lambda value: _signed(level(abs(value)), value)),
            cell(part, lambda value: _signed(_percent(value), value)),
            *(tenths(study.scenario, means[k], str(SCORES[k].quantity)) for k in others),
        ]
        acts = case.run.scenario.shield and share(means["intervention_rate"])
        bound = [share(means["violating_episodes"]), acts] if study.bound_matters else [None] * 2
        rows.append(row + bound)
    return joined(table(headings, rows), [tag("p", text) for text in _reading(study)])


def _reading(study: Study) -> Iterator[str]:
    scenario, run = study.scenario, study.today.run
    if "delay" in run.scores:
        yield (
            "Time spent is that of all vehicles, on the road and in queues. Delay is the part of "
            "it beyond what their trips take in free flow, so it includes the waits at meters. The "
            "travel time is for the whole mainline, without those waits."
        )
    if scenario.objective == "V":
        yield (
            "The controllers aim at a target density. The distance from it, ∫V dt, is half its "
            "square, summed over the road and the episode."
        )
    text = f"An episode is one simulated period of {study.amount(scenario.horizon, 'time')}. "
    if study.samples == 1:
        how = "the 95% intervals cover only other runs" if study.pools else "there are no intervals"
        yield text + f"Every case plays the same one, so {how}."
        return
    text += f"Every case plays the same {len(run.seeds):,}, and the table has their means. "
    yield text + when_played(scenario, run.starts)
    text = (
        "Under a figure is its 95% interval, which says how far the mean might move with other "
        "episodes of this scenario. It does not cover errors in the model, the counts or the "
        "assumptions, which may be much larger."
    )
    if study.pools:
        text += " For a mean of several training runs, it also covers other such runs."
    if not run.scores[lead_score(scenario)].all():
        text += " A change in percent has none, since in some episodes there is nothing to save."
    text += " All episodes have one traffic, so other days are not covered." * study.same_traffic
    if (np.diff(np.unique(run.starts)) < scenario.horizon * (1 - 1e-9)).any():
        text += (
            " Episodes that overlap in time count as independent, so the intervals are too narrow."
        )
    yield text


def by_ramp(study: Study) -> Html | None:
    if not study.today.ramps:
        return None
    lines = (text.replace("\n", " ") for text in ramp_headings(study.scenario))
    headings = ["Ramp", *(text[0].upper() + text[1:] for text in lines)]
    limits, parts = [_limits(study, ramp) for ramp in study.queued_ramps], []
    for case in study.cases:
        rows = [
            [(named(row["ramp"]), limit), *ramp_cells(study.scenario, row)]
            for row, limit in zip(case.ramps, limits, strict=True)
        ]
        busy = any(row["longest_wait"] or row["time_metered"] for row in case.ramps)
        idle = tag("p", "No vehicle waits at a ramp.")
        shown = table(headings, rows, "figures six") if busy or len(study.cases) == 1 else idle
        parts.append(tag("div", tag("h3", case.shown), shown))
    step = study.amount(study.scenario.control_interval, "time")
    text = (
        "A queue over its storage, by however little, reaches back into the streets. A meter may "
        f"be on while nobody waits. Queues are read every {step}, so the longest wait may be up "
        "to that much longer."
    )
    if study.samples > 1:
        text += " The longest wait and queue are those of any episode; the rest are means."
    return joined(tag("p", text), parts)


def _limits(study: Study, ramp: OnRamp) -> Html | None:
    said = [] if ramp.storage is None else [f"holds {study.amount(ramp.storage, 'vehicles')}"]
    said += [] if ramp.max_wait is None else [f"limit {study.amount(ramp.max_wait, 'time')}"]
    return small(", ".join(said)) if said else None


def notes(study: Study) -> Html:
    """Those on the fit have a section of their own."""
    texts = [{n["text"]: None for n in case.notes if n["kind"] != "fitted"} for case in study.cases]
    owners: dict[str, list[Case]] = {}
    for case, own in zip(study.cases, texts, strict=True):
        for text in own:
            owners.setdefault(text, []).append(case)
    shared = [text for text in owners if len(owners[text]) == len(study.cases)]
    others = [
        (tag("b", _names(study, cases), ":"), " ", text)
        for text, cases in owners.items()
        if text not in shared
    ]
    intro = "These are the program's own words, in which “open” means no control."
    return joined(tag("p", intro), bullets([*shared, *others]))
