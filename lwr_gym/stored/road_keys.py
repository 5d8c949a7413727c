"""The tables of a scenario file, and their keys. Reading and writing both follow from these."""

import re
from collections.abc import Collection, Sequence
from dataclasses import MISSING, fields
from typing import Any, NamedTuple, get_args, get_origin

from lwr_gym import scenario
from lwr_gym.scenario.disturbances import Signal
from lwr_gym.scenario.keywords import KEYWORDS

FORMAT = 4
_RENAMED = {"u_bar": "bound_density", "u_star": "target_density", "u_max": "jam_density"}
_RENAMED |= {"initial": "initial_density", "control_interval": "interval", "horizon": "duration"}
_SUFFIXES = {"time": "_s", "steps": "_steps", "rate": "_per_h"}


class Key(NamedTuple):
    field: str  # its name in Python
    quantity: str = ""  # one of the marks in scenario/units.py
    since: int = 1  # the format that brought it
    forms: Collection[Any] = ()  # the types that it takes: Schedule for a signal, tuple for a range
    default: Any = MISSING
    comment: str = ""  # beside it in a written file

    @property
    def name(self) -> str:
        return _RENAMED.get(self.field, self.field) + _SUFFIXES.get(self.quantity, "")

    @property
    def varies_since(self) -> int:
        """The format from which a signal may be more than a number."""
        return 3 if self.field == "share" else self.since


class Part:
    """A class as a table, from the format `since`. `later` has the formats of newer fields, and
    `keyword` is that of `Scenario`, where the table has another name."""

    def __init__(self, kind: Any, since: int, keyword: str = "", **later: int) -> None:
        self.kind, self.since, self.keyword = kind, since, keyword
        self.keys = []
        for f in fields(kind):
            hint, quantity = get_args(f.type) if hasattr(f.type, "__metadata__") else (f.type, "")
            forms = [get_origin(form) or form for form in (hint, *get_args(hint))]
            self.keys.append(Key(f.name, quantity, later.get(f.name, since), forms, f.default))


_RULES: dict[str, Any] = dict.fromkeys(("max_rate", "max_wait", "max_queue"), 4)
PARTS = {
    "links": Part(scenario.Link, 3),
    "ramps": Part(
        scenario.OnRamp, 1, metered=2, capacity=2, storage=2, min_rate=3, name=4, **_RULES
    ),
    "off_ramps": Part(scenario.OffRamp, 2, keyword="ramps", name=4),
    "bottlenecks": Part(scenario.Bottleneck, 2, reach=4, name=4),
    "speed_limits": Part(scenario.SpeedLimit, 3, name=4),
    "incidents": Part(scenario.Incident, 3),
    "barriers": Part(scenario.Barrier, 2),
    "mileposts": Part(scenario.Milepost, 4),
    "sensors": Part(scenario.Sensors, 2, faulty=3),
    "uncertainty": Part(scenario.Uncertainty, 2, drop=4, capacity=4),
}
# Values that are tables, as in `flow.peak = {...}`.
SHAPES = {
    "peak": Part(scenario.Peak, 2),
    "pulses": Part(scenario.Pulses, 2),
    "schedule": Part(scenario.Schedule, 3),
    "wave": Part(scenario.Wave, 3),
}
# The scenario's own tables.
OWN = {
    "flux": [
        Key("model"),
        Key("free_flow_speed", "speed", comment="{unit}/h"),
        Key("u_max", "density", comment="veh/{unit}"),
        Key("wave_speed", "speed", comment="{unit}/h"),
        Key("epsilon", "density", comment="veh/{unit}"),
        Key("capacity", "flow", since=3),
        Key("coefficients", since=3),
        Key("samples", "flow", since=3),
    ],
    "road": [
        Key("length", "length", comment="{unit}"),
        Key("cells"),
        Key("cell_length", "length", since=3, comment="{unit}"),
        Key("scheme"),
        Key("lanes", since=2, comment="[position, lanes]"),
        Key("initial", "density", since=2, forms=[scenario.Wave]),
        Key("plant", since=2),
        Key("drivers", since=4),
        Key("nodes", "length", since=3),
        Key("fit", since=4, comment="stands beside every result, and in a report"),
    ],
    "control": [
        Key("side", comment="left meters the inflow, right the outflow; both; none only the ramps"),
        Key("objective", since=2),
        Key("u_star", "density"),
        Key("u_bar", comment="safe while the road's RMS density is below"),
        Key("shield_margin", since=2),
        Key("control_interval", "time", comment="between two actions"),
        Key("preview", "steps", comment="demands and the ends are known this far ahead"),
        Key("sections", comment="the agent sees the mean density of each"),
        Key("noise", "density"),
        Key("alpha", "rate", comment="gain of the paper's constraint on V"),
        Key("beta", "rate", comment="gain of the paper's constraint on B"),
        *(Key(name, since=3) for name in ("shield", "shield_penalty", "violation_weight")),
        *(Key(name, since=3) for name in ("action_mode", "observe_margin")),
        Key("observe_readings", since=4),
        Key("default_shield", since=4, comment="for evaluate, train, tune and certify"),
    ],
    "episodes": [
        *(Key(name, "time") for name in ("horizon", "start_every", "training", "held_out")),
        *(Key(name, "time", 3, [Sequence]) for name in ("starts", "held_out_starts")),
        Key("split", since=3),
        Key("clock", since=4),
    ],
    "ends": [
        Key("demand", "flow", since=2, forms=get_args(Signal)),
        Key("upstream", "density", forms=get_args(Signal)),
        Key("downstream", "density", forms=get_args(Signal)),
        Key("series", "density"),
    ],
}
_TOP = [Key(name) for name in ("format", "length_unit", *OWN)]
_TOP += [Key(name, since=part.since) for name, part in PARTS.items()]
_TABLES = {"": _TOP, **OWN, **{name: part.keys for name, part in (PARTS | SHAPES).items()}}
KEYS = {table: {key.name: key for key in keys} for table, keys in _TABLES.items()}

_OTHER_KEYWORD = {
    "u_bar": "Set u_bar, which is the bound density × √(the length of all lanes together).",
    "length": "Set domain, as in 'domain=[0, 5]'.",
    **dict.fromkeys(("training", "held_out", "start_every"), "Set period, or else starts."),
}


def advice_on(name: str) -> str:
    """For a user who takes a key of a scenario file, or of a part, for a keyword of `Scenario`."""
    words = re.findall(r"[^\W\d]\w*", name) or [""]
    anywhere = sorted([*OWN, *PARTS], key=lambda table: table == "links")  # most roads have none
    for table in filter(KEYS.__contains__, anywhere if name.isidentifier() else words[:1]):
        key = next((k for k in KEYS[table].values() if words[-1] in (k.name, k.field)), None)
        hours = " On a file's road, times are in hours." * bool(key and key.quantity == "time")
        if table in PARTS and (key or table == words[0]):
            keyword = PARTS[table].keyword or table
            value = f"{PARTS[table].kind.__name__}(...{f', {key.field}=...' if key else ''})"
            value = value if keyword in ("sensors", "uncertainty") else f"[{value}, ...]"
            return f"Set all of {keyword}, as '{keyword}={value}', or edit a scenario file.{hours}"
        if key and table == "flux":
            return "Set the whole flux, as in 'flux=Triangular(100, 120, 20)'."
        if key and (key.field in _OTHER_KEYWORD or key.field in KEYWORDS):
            return _OTHER_KEYWORD.get(key.field, f"Set {key.field}.{hours}")
    return ""
