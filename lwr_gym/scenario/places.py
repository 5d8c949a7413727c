"""Where a part stands: at a number along a corridor, or at (link, distance) on a network."""

from typing import Any

from lwr_gym import checks

Place = float | tuple[str, float]


def check_place(name: str, value: Any) -> Place:
    if isinstance(value, list | tuple) and len(value) == 2 and isinstance(value[0], str):
        return value[0], checks.number(name, value[1])
    return checks.number(name, value)


def check_stretch(whose: str, start: Any, end: Any) -> dict[str, Place]:
    ends: Any = check_place("start", start), check_place("end", end)
    if type(ends[0]) is not type(ends[1]):
        raise TypeError(f"{whose} start and end must both be numbers, or both (link, distance)")
    comparable = isinstance(ends[0], float) or ends[0][0] == ends[1][0]
    if comparable and ends[1] <= ends[0]:
        raise ValueError(
            f"{whose} end must lie after its start {spell(ends[0])}, not at {spell(ends[1])}"
        )
    return {"start": ends[0], "end": ends[1]}


def spell(place: Place, style: str = "g") -> str:
    if isinstance(place, tuple):
        return f"{place[1]:{style}} on {checks.printable(place[0])}"
    return f"{place:{style}}"
