"""What `lwr-gym calibrate` prints."""

from pathlib import Path
from statistics import fmean
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from lwr_gym import checks
from lwr_gym.scenario import Milepost
from lwr_gym.tables.units import POSITION
from lwr_gym.text import listing, paragraph

_FIGURES = {
    "free_flow_speed": ("free-flow speed", "km/h"),
    "capacity": ("capacity", "veh/h"),
    "critical_density": ("critical density", "veh/km"),
    "jam_density": ("jam density", "veh/km"),
    "wave_speed": ("wave speed in a jam", "km/h"),
}
_BALANCE = {
    "entering": ("in", "{:,.0f}"),
    "on_ramps": ("on", "{:,.0f}"),
    "off_ramps": ("off", "{:,.0f}"),
    "leaving": ("out", "{:,.0f}"),
    "unexplained": ("extra", "{:+,.0f}"),
    "hourly_mismatch": ("by hour", "{:.0%}"),
    "modelled": ("model", "{:,.0f}"),
}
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


def print_report(summary: dict[str, Any], written: list[Path]) -> None:
    console = Console(markup=False, emoji=False, highlight=False)

    def say(line: str) -> None:
        console.print(checks.printable(line), soft_wrap=True)

    if "refined" in summary:
        width = min(max(console.width, 60), WIDEST) if console.is_terminal else WIDEST
        for line in [*describe_fit(summary, width), *(f"Wrote {path}" for path in written)]:
            say(line)
        return
    for file, columns in summary["columns"].items():
        say(f"{file}: {', '.join(f'{role} from {name!r}' for role, name in columns.items())}")
    reasons = _reasons(summary)
    say(
        f"{summary['rows_used']:,} rows used in {summary['samples']:,} samples, "
        f"{summary['rows_dropped']:,} dropped" + (f" ({reasons})" if reasons else "")
    )
    corridor = summary.get("corridor")
    per = ", per lane" if corridor else ""
    table = Table(f"{summary['flux'].capitalize()}, fitted to {summary['fit']}{per}")
    table.add_column("value", justify="right")
    table.add_column("unit")
    for key, (name, unit) in _FIGURES.items():
        table.add_row(name, f"{summary[key]:,.2f}", unit)
    unit = "km/h" if summary["fit"] == "speed" else "veh/h"
    table.add_row("root-mean-square error", f"{summary['rmse']:,.2f}", unit)
    console.print(table)

    if road := summary["road"]:
        say(
            f"Traffic runs {road['length']:.4g} km from station {road['upstream']} to "
            f"{road['downstream']}; --direction reverses it."
        )
    elif any(note["kind"] == "no_road" for note in summary["notes"]):
        say("No road: the warning below says what is missing.")
    else:
        say("No road: that needs times (--time) and two stations (--position).")
    if corridor:
        lanes = ", ".join(f"{count} from {_place(summary, km)}" for km, count in corridor["lanes"])
        say(f"Lanes: {lanes}.")
        if corridor["ramps"]:
            console.print(_ramps(corridor["ramps"], _post(summary)))
        console.print(_balance(corridor["balance"]))
        say(f"Held out: {'; '.join(corridor['held_out'])}.")
    if summary["validation"]:
        unit = road["milepost"]["unit"]
        headings = [unit, "mean density", "LWR", "interpolation"]
        table = _table("Replay: mean absolute density error (veh/km)", ["station"], headings)
        for row in summary["validation"]:
            keys = ("mean_density", "model_error", "interpolation_error")
            figures = [row["position"] / POSITION[unit], *(row[key] for key in keys)]
            table.add_row(_name(row["station"]), *(f"{figure:.2f}" for figure in figures))
        console.print(table)
    for path in written:
        say(f"Wrote {path}")


def _reasons(summary: dict[str, Any]) -> str:
    return ", ".join(f"{reason}: {rows:,}" for reason, rows in summary["dropped"].items())


def _post(summary: dict[str, Any]) -> Milepost:
    return Milepost(0.0, **summary["road"]["milepost"])


def _place(summary: dict[str, Any], km: float) -> str:
    """So far from the first station, as the user's files give it."""
    return _post(summary)._spell(km, "km")


def _ramps(ramps: list[dict[str, Any]], post: Milepost) -> Table:
    table = _table("Ramps", ["station", "kind"], [str(post.unit), "veh/h", "share"])
    for ramp in ramps:
        figures = f"{post._at(ramp['position'], 'km'):.2f}", f"{ramp['mean_flow']:,.0f}"
        share = "" if ramp["share"] is None else f"{ramp['share']:.1%}"
        table.add_row(_name(ramp["station"]), ramp["kind"], *figures, share)
    return table


def _balance(links: list[dict[str, Any]]) -> Table:
    headings = [heading for heading, _ in _BALANCE.values()]
    table = _table("Balance of the counts (mean veh/h)", ["from", "to"], headings)
    table.caption = (
        "extra = out - (in + on - off). by hour: its size in hourly sums, as a share of the flow. "
        "model: out in the corridor, where no extra is added."
    )
    for link in links:
        figures = (
            "" if link[key] is None else form.format(link[key])
            for key, (_, form) in _BALANCE.items()
        )
        table.add_row(_name(link["upstream"]), _name(link["downstream"]), *figures)
    return table


def _table(title: str, names: list[str], figures: list[str]) -> Table:
    table = Table(title=title, title_justify="left", caption_justify="left")
    for heading in names:
        table.add_column(heading, overflow="fold")
    for heading in figures:
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def _name(station: str) -> Text:
    return Text(checks.printable(station))


def describe_fit(summary: dict[str, Any], width: int = WIDEST) -> list[str]:
    """The report on a refined corridor, which fits a screen. `--json` has the rest."""
    found = summary["refined"]
    doubts = f": {'; '.join(found['doubts'])}" if found["doubts"] else ""
    topics = {
        "Left out": _left_out(found["left_out"]),
        "Road": _road(summary),
        "Drop": _drop(summary),
        "Traffic": _traffic(summary),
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


def _drop(summary: dict[str, Any]) -> str:
    drop = summary["refined"]["drop"]
    if drop["value"] is None:
        return "The data cannot tell it: no queue has its head here. Metering has little to gain."
    main, *others = (
        f"{b['drop']:.2f} at {_place(summary, fmean(b['positions']))}" for b in drop["bottlenecks"]
    )
    if drop["given"]:
        main += ", as given"
    elif drop["told"]:
        main += ", and plausibly {:g} to {:g}".format(*drop["range"])
    else:
        main += ", but the data cannot tell it: {:g} to {:g} fit as well".format(*drop["range"])
    advice = "" if drop["given"] else " It decides what metering gains; --drop holds it."
    return f"{main}.{advice}" + f" Elsewhere {_some(others)}." * bool(others)


def _traffic(summary: dict[str, Any]) -> str:
    traffic, ramps = summary["refined"]["traffic"], summary["corridor"]["ramps"]

    def places(kind: str, at_inlet: float) -> str:
        flows = [
            (r["uncounted_flow"], f"{_place(summary, r['position'])} ({_source(r)})")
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
    reasons = _reasons(summary)
    files = _some([Path(file).name for file in summary["columns"]], 2)
    return f"{files}: {_some(list(columns), 8)}. {summary['rows_used']:,} rows used" + (
        f"; dropped {reasons}." if reasons else "."
    )
