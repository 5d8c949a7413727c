"""What `lwr-gym calibrate` prints."""

from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from lwr_gym import checks
from lwr_gym.cli.fit_report import WIDEST, describe_fit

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
    reasons = ", ".join(f"{reason}: {rows:,}" for reason, rows in summary["dropped"].items())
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
        lanes = ", ".join(f"{count} from km {km:.4g}" for km, count in corridor["lanes"])
        say(f"Lanes, with km counted from the first station: {lanes}.")
        if corridor["ramps"]:
            console.print(_ramps(corridor["ramps"]))
        console.print(_balance(corridor["balance"]))
        say(f"Held out: {'; '.join(corridor['held_out'])}.")
    if summary["validation"]:
        headings = ["km", "mean density", "LWR", "interpolation"]
        table = _table("Replay: mean absolute density error (veh/km)", ["station"], headings)
        for row in summary["validation"]:
            keys = ("position", "mean_density", "model_error", "interpolation_error")
            table.add_row(_name(row["station"]), *(f"{row[key]:.2f}" for key in keys))
        console.print(table)
    for path in written:
        say(f"Wrote {path}")


def _ramps(ramps: list[dict[str, Any]]) -> Table:
    table = _table("Ramps", ["station", "kind"], ["km", "veh/h", "share"])
    for ramp in ramps:
        figures = f"{ramp['position']:.2f}", f"{ramp['mean_flow']:,.0f}"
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
