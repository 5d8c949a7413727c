"""The report on a refined corridor, which fits a screen. `--json` has the rest."""

from pathlib import Path
from statistics import fmean
from typing import Any

from lwr_gym import checks
from lwr_gym.text import listing, paragraph

WIDEST, _LABEL = 100, 10
_NAMED = 3
_TRUST = {
    "trusted": "This road can be trusted: it replays the held-out data well",
    "with care": "Use this road with care",
    "not trusted": "Do not trust this road",
}
_SCORES = {
    "density_error": ("density", "{:.1%}"),
    "vehicle_hours_error": ("vehicle-hours", "{:+.1%}"),
    "travel_time_error": ("travel time", "{:.1%}"),
    "jam_overlap": ("overlap of jams", "{:.2f}"),
}


def describe_fit(summary: dict[str, Any], width: int = WIDEST) -> list[str]:
    found = summary["refined"]
    doubts = f": {'; '.join(found['doubts'])}" if found["doubts"] else ""
    topics = {
        "Left out": _left_out(found["left_out"]),
        "Road": _road(summary),
        "Drop": _drop(found["drop"]),
        "Traffic": _traffic(found["traffic"], summary["corridor"]["ramps"]),
        "Faulty": _faults(found),
        "Read": _reading(summary),
    }
    return [
        *_wrapped("", f"{_TRUST[found['trust']]}{doubts}.", width),
        *_wrapped("", f"Next: {'; '.join(found['next'])}.", width),
        "",
        *_errors(found["scores"], summary["corridor"]["held_out"]),
        *(line for label, text in topics.items() if text for line in _wrapped(label, text, width)),
    ]


def _wrapped(label: str, text: str, width: int) -> list[str]:
    return paragraph(checks.printable(text), label and label.ljust(_LABEL), width)


def _some(names: list[str], most: int = _NAMED) -> str:
    return listing(names, most, str)


def _errors(scores: dict[str, Any], held_out: list[str]) -> list[str]:
    lines = ["Errors".ljust(_LABEL) + "  ".join(name for name, _ in _SCORES.values())]
    for part, figures in scores.items():
        cells = (
            ("none" if figures[key] is None else form.format(figures[key])).rjust(len(name))
            for key, (name, form) in _SCORES.items()
        )
        lines.append(part.replace("_", " ").ljust(_LABEL) + "  ".join(cells))
    starts = [period.partition(" to ")[0].removesuffix(" 00:00:00") for period in held_out]
    lines[-1] += f"  {_some(starts, 2 if len(starts[0]) < 12 else 1)}"
    return lines


def _left_out(errors: dict[str, Any] | None) -> str:
    if errors is None:
        return "No inner station is there to test the road between its ends."
    return (
        f"Density error at {len(errors['stations'])} station(s) hidden from a second fit: "
        f"{errors['model_error']:.0%}. By interpolation: {errors['interpolation_error']:.0%}."
    )


def _road(summary: dict[str, Any]) -> str:
    road, stations = summary["road"], summary["refined"]["stations"]
    capacities = [station["capacity"] for station in stations]
    assumed = [station["station"] for station in stations if not station["jams"]]
    return (
        f"{road['length']:.3g} km from {road['upstream']} to {road['downstream']} (--direction "
        f"reverses it); {summary['flux']}, {summary['free_flow_speed']:.0f} km/h, "
        f"{summary['capacity']:,.0f} veh/h per lane; capacities of {min(capacities):,.0f} to "
        f"{max(capacities):,.0f} veh/h at {len(stations)} stations."
        + f" Without jams, it is only assumed at {_some(assumed)}."
        * bool(assumed)
    )


def _drop(drop: dict[str, Any]) -> str:
    if drop["value"] is None:
        return "The data cannot tell it: no queue has its head here. Metering has little to gain."
    main, *others = (
        f"{b['drop']:.2f} at km {fmean(b['positions']):.1f}" for b in drop["bottlenecks"]
    )
    if drop["given"]:
        main += ", as given"
    elif drop["told"]:
        main += ", and plausibly {:g} to {:g}".format(*drop["range"])
    else:
        main += ", but the data cannot tell it: {:g} to {:g} fit as well".format(*drop["range"])
    advice = "" if drop["given"] else " It decides what metering gains; --drop holds it."
    return f"{main}.{advice}" + f" Elsewhere {_some(others)}." * bool(others)


def _traffic(traffic: dict[str, Any], ramps: list[dict[str, Any]]) -> str:
    def places(kind: str, at_inlet: float) -> str:
        flows = [
            (r["uncounted_flow"], f"km {r['position']:.1f} ({_source(r)})")
            for r in ramps
            if r["kind"] == kind
        ]
        flows = sorted([*flows, (at_inlet, "the inlet")], reverse=True)
        named = [f"{flow:,.0f} at {place}" for flow, place in flows if flow >= 1]
        return f": {_some(named)}" if named else ""

    text = (
        f"Added {traffic['added']:,.0f} veh/h, {traffic['added_share']:.0%} of those counted in"
        f"{places('on-ramp', traffic['added_at_inlet'])}. "
        f"Took off {traffic['removed']:,.0f} uncounted"
        f"{places('off-ramp', traffic['removed_at_inlet'])}."
    )
    if traffic["inseparable"]:
        text += f" No station parts {_some(traffic['inseparable'])}: only their net flow is known."
    return text


def _source(ramp: dict[str, Any]) -> str:
    return "unlisted" if ramp["source"] == "missing" else ramp["station"]


def _faults(found: dict[str, Any]) -> str:
    gains = {station["station"]: station["gain"] for station in found["stations"]}
    faults = [
        f"{f['station']} ({f['kind']}"
        + (f", {f['share']:.1%} of the time" if f["share"] < 1 else "")
        + (", but kept as an end)" if f["share"] == 1 and f["station"] in gains else ")")
        for f in found["faults"]
    ]
    biased = sorted(gains, key=lambda name: -abs(gains[name] - 1))
    corrected = [f"{name} ({gains[name] - 1:+.0%})" for name in biased if gains[name] != 1]
    texts = [f"Left out {_some(faults, 6)}."] * bool(faults)
    return " ".join(texts + [f"Corrected the counts of {_some(corrected)}."] * bool(corrected))


def _reading(summary: dict[str, Any]) -> str:
    named = (pair for file in summary["columns"].values() for pair in file.items())
    columns = {repr(name) if role in name else f"{role} from {name!r}": 0 for role, name in named}
    reasons = ", ".join(f"{reason}: {rows:,}" for reason, rows in summary["dropped"].items())
    files = _some([Path(file).name for file in summary["columns"]], 2)
    return f"{files}: {_some(list(columns), 8)}. {summary['rows_used']:,} rows used" + (
        f"; dropped {reasons}." if reasons else "."
    )
