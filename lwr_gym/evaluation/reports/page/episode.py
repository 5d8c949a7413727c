"""The sections that draw one episode under each policy."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from lwr_gym.evaluation.reports.page.markup import Html, joined, named, picture, tag
from lwr_gym.evaluation.reports.page.study import Study, control_name, shown_settings
from lwr_gym.pictures.curves import Curve, Level, Panel
from lwr_gym.pictures.routes import Route
from lwr_gym.scenario.clock import spell_period
from lwr_gym.scenario.entries import controls_of
from lwr_gym.scenario.names import queue_names

_MOST_PANELS = 100
_STRIPS = {
    "density": "An end's strip is the density that is set there.",
    "speed": "A sign's strip is the limit that it shows, and is hatched while it is dark.",
    "flow": "A meter's strip is the most that it lets by, and is hatched while it is off.",
}


def _which(study: Study) -> str:
    run = study.today.run
    period = spell_period(study.scenario, run.starts[study.episode])
    if study.samples == 1:
        return f"The episode is {period}. " * bool(period)
    which = f"{period}, seed" if period else "seed"
    return (
        f"Of the {len(run.seeds):,} episodes, this is the worst without control "
        f"({which} {run.seeds[study.episode]}), so control may gain less in the others. "
    )


def _grid(panels: list[Html]) -> Html:
    return tag("div", panels, class_="panels" + " pairs" * (len(panels) in (2, 4)))


def speeds(study: Study) -> Html:
    from lwr_gym.pictures.panels import speed_panel

    route, start = Route(study.scenario, study.links), study.recordings[0].starts[0]
    traces = [{key: values[0] for key, values in run.traces.items()} for run in study.recordings]
    fastest = max(study.scenario.flux.derivative(0.0), *(np.nanmax(t["speed"]) for t in traces))
    panels = []
    for n, (case, trace) in enumerate(zip(study.cases, traces, strict=True)):
        draw = partial(speed_panel, route, trace, start, fastest)
        panels.append(picture(f"speed {n}", f"Speeds: {case.name}", case.shown, draw))
    text = "Traffic drives upward. Dark is slow, on one scale for all."
    text += " Of several training runs, the first is drawn." * study.pools
    text += " Blue marks are the meters." * bool(study.scenario.meters)
    text += " Only this route through the network is drawn." * bool(route.links)
    return joined(tag("p", _which(study), text), _grid(panels))


def meters(study: Study) -> Html:
    from lwr_gym.pictures.panels import stacked_panel

    scenario, places, panels = study.scenario, [*_places(study)], []
    for n, (name, own) in enumerate(places[:_MOST_PANELS]):
        draw = partial(stacked_panel, scenario, study.recordings[0].starts[0], own)
        panels.append(picture(f"meter {n}", f"Settings and queues: {name}", named(name), draw))
    kinds = {control.quantity for control in controls_of(scenario)}
    text = ["This is the same episode.", *(_STRIPS[kind] for kind in _STRIPS if kind in kinds)]
    if any(ramp.max_wait or ramp.max_queue is not None for ramp in scenario.meters):
        text.append("It includes what the limits on waits and queues force.")
    if any(panel.levels for _, own in places for panel in own):
        text.append("The dashed line is the ramp's storage.")
    if len(places) > _MOST_PANELS:
        text.append(f"Only the first {_MOST_PANELS} of {len(places):,} places are drawn.")
    key = tag("p", [tag("span", case.shown) for case in study.cases], class_="key")
    return joined(tag("p", " ".join(text)), key, _grid(panels))


def _places(study: Study) -> Iterator[tuple[str, list[Panel]]]:
    """Each control with its queue, and then any other queue that forms."""
    scenario, settings = study.scenario, {}
    ramps = np.equal(scenario.control_kinds, "meter")
    for case, run in zip(study.cases, study.recordings, strict=True):
        played = np.isfinite(run.traces["B"][0])
        settings[case] = shown = shown_settings(scenario, run.traces["applied"][0, played])
        if scenario.meters:  # their rules may force more than was asked
            rates = run.traces["meter_rates"][0, played]
            shown[:, ramps] = np.where(np.isnan(shown[:, ramps]), np.nan, rates)
    if len(settings) > 1 and np.isnan(settings[study.today]).all():
        del settings[study.today]
    queues = dict(zip(scenario.queue_cells, _queues(study), strict=True))
    for column, control in enumerate(controls_of(scenario)):
        curves = {case: Curve(None, own[:, column], case.colour) for case, own in settings.items()}
        panels = [Panel(case.name, control.quantity, [curves[case]], held=True) for case in curves]
        if control.quantity == "flow" and control.kind != "link" and control.cell in queues:
            panels.append(queues.pop(control.cell))
        yield control_name(control), panels
    for cell, name in zip(scenario.queue_cells, queue_names(scenario), strict=True):
        if cell in queues and any((curve.values > 0).any() for curve in queues[cell].curves):
            yield f"{name} (no meter)", [queues[cell]]


def _queues(study: Study) -> Iterator[Panel]:
    rounding = 1e-6 * study.scenario.flux.critical_density * study.scenario.dx
    for column, ramp in enumerate(study.scenario.queues):
        lengths: list[Any] = [run.traces["queues"][0, :, column] for run in study.recordings]
        curves = [
            Curve(None, length * (length > rounding), case.colour)
            for case, length in zip(study.cases, lengths, strict=True)
        ]
        stores = [] if ramp is None or ramp.storage is None else [ramp.storage]
        yield Panel("queue", "vehicles", curves, [Level("storage", s, "black") for s in stores])
