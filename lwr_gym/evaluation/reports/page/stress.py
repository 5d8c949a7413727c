"""The section that says whether the gains hold on roads that differ from the model."""

from functools import partial
from typing import Any

from lwr_gym.evaluation.reports.page.markup import (
    Html,
    bullets,
    joined,
    named,
    picture,
    small,
    table,
    tag,
)
from lwr_gym.evaluation.reports.page.study import Study, policy_name
from lwr_gym.evaluation.reports.rows import Row
from lwr_gym.evaluation.reports.stress import breaking_even, by_policy, changes, panel
from lwr_gym.evaluation.scoring.scores import share


def stress(study: Study) -> Html | None:
    if not study.stress:
        return None
    from lwr_gym.pictures.stress import span_of, stress_panel

    policies, scenario = by_policy(study.stress), study.scenario
    known = {str(case.contender.label): policy_name(case.contender) for case in study.cases}
    names = [known.get(label := str(rows[0]["policy"]), label) for rows in policies]
    panels = [panel(rows, scenario) for rows in policies]
    shows = "The cost over that of no control in each case, as in the table below"
    pictures = [
        picture(f"stress-{n}", shows, named(name), partial(stress_panel, own.bars, span_of(panels)))
        for n, (name, own) in enumerate(zip(names, panels, strict=True))
    ]
    cost = "distance from the target density"
    if scenario.objective == "time_spent":
        cost = "time spent, in which a queue over its storage counts extra,"
    text = (
        f"Each controller also played roads that differ from its model in one respect. Its {cost} "
        "is divided by that of no control on the same road, so below 1 it gains. Under each figure "
        "is its 95% interval, if the episodes differ. A blue dot gains, a red one loses, and a "
        "grey one may be chance."
    )
    text += " All played behind the shield." * bool(scenario.shield)
    texts = changes(study.stress)
    lines = [
        [(rows[0]["case"], small(texts.get(rows[0]["case"]))), *map(_cell, rows)]
        for rows in zip(*policies, strict=True)
    ]
    said = {note["text"] for case in study.cases for note in case.notes}
    remarks: dict[str, dict[str, None]] = {}
    for row in study.stress:
        for note in (note for note in row["notes"] if note["text"] not in said):
            remarks.setdefault(note["text"], {})[row["case"]] = None
    return joined(
        tag("p", text),
        bullets(_finding(name, rows, study) for name, rows in zip(names, policies, strict=True)),
        tag("div", pictures, class_="panels"),
        table(["", *names], lines),
        bullets(
            f"{', '.join(cases)}: {remark}" if len(cases) < len(lines) else remark
            for remark, cases in remarks.items()
        ),
    )


def _finding(name: str, rows: list[Row], study: Study) -> Any:
    lost = [row["case"] for row in rows if row["ratio"] is None or row["ratio"] >= 1]
    text = f" gains in {len(rows) - len(lost)} of {len(rows)} cases"
    text += f", but not in: {', '.join(lost)}." if 0 < len(lost) < len(rows) else "."
    gains = [row for row in rows if row["case"] not in lost]
    if unsure := sum((row["ratio_high"] or 0) >= 1 for row in gains):
        text += f" Of those gains, {unsure} may be chance."
    even = breaking_even(rows[0], study.scenario)
    return tag("b", named(name)), text, f" It {even}." * bool(even)


def _cell(row: Row) -> Any:
    interval = row["ratio_low"] is not None and f"{row['ratio_low']:.3f} to {row['ratio_high']:.3f}"
    unsafe = row["violating_episodes"] and f"{share(row['violating_episodes'])} over the limit"
    ratio = None if row["ratio"] is None else f"{row['ratio']:.3f}"
    return ratio, [small(text) for text in (interval, unsafe) if text]
