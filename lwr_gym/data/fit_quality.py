"""How good a fit is, in the sentences that go with its road into every result."""

from collections.abc import Iterator
from statistics import fmean
from typing import Any

from lwr_gym.data.replay_fit.verdict import TRUSTED, UNTRUSTED, WITH_CARE
from lwr_gym.text import counted, listing

_VERDICTS = {
    TRUSTED: "passed all checks",
    WITH_CARE: "should be used with care",
    UNTRUSTED: "is not to be trusted",
}
_ERRORS = {
    "density_error": "densities are off by {:.0%}",
    "travel_time_error": "travel times by {:.0%}",
    "vehicle_hours_error": "the total of vehicle-hours by {:+.1%}",
}
_DOUBTS = ("poor_fit", "unbalanced", "implausible")


def describe_fit(found: dict[str, Any], sources: str) -> list[str]:
    """`found` is a calibration's `summary()`. The first sentence can stand for them all."""
    said = _of_replay(found["refined"], sources) if "refined" in found else _of_flux(found, sources)
    return [*said, *(note["text"] for note in found["notes"] if note["kind"] in _DOUBTS)]


def replay_errors(stations: list[dict[str, Any]]) -> str:
    ours, plain = (
        fmean(s[key] for s in stations) for key in ("model_error", "interpolation_error")
    )
    return (
        f"a mean density error of {ours:.1f} veh/km at {counted(len(stations), 'station')}; "
        f"{plain:.1f} by interpolation"
    )


def _of_flux(found: dict[str, Any], sources: str) -> Iterator[str]:
    unit = "km/h" if found["fit"] == "speed" else "veh/h"
    yield (
        f"Only the fundamental diagram was fitted to {sources}, with an RMS error of "
        f"{found['rmse']:,.1f} {unit}. No data was held out to test it."
    )
    if stations := found["validation"]:
        yield f"A replay of that data has {replay_errors(stations)}."


def _of_replay(findings: dict[str, Any], sources: str) -> Iterator[str]:
    doubts = f": {'; '.join(findings['doubts'])}" * bool(findings["doubts"])
    yield f"The model was fitted to {sources}, and {_VERDICTS[findings['trust']]}{doubts}."
    scores, hidden, traffic = (
        findings["scores"]["held_out"],
        findings["left_out"],
        findings["traffic"],
    )
    said = [words.format(scores[key]) for key, words in _ERRORS.items() if scores[key] is not None]
    if said:
        text = f"On data held out from the fit, {', '.join(said)}."
        if (overlap := scores["jam_overlap"]) is not None:
            text += f" Its jams overlap the measured ones by {overlap:.2f}, where 1 is perfect."
        yield text
    if hidden and None not in hidden.values():
        yield (
            "At stations hidden from a second fit, densities are off by {model_error:.0%}, and by "
            "{interpolation_error:.0%} if they are just interpolated."
        ).format(**hidden)
    yield (
        "To {counted:,.0f} veh/h that were counted in, the fit adds {added:,.0f}, and it takes off "
        "{removed:,.0f} that no detector saw leave."
    ).format(**traffic)
    if (span := findings["drop"]["range"]) and span[0] < span[1]:
        yield "The data allows a main capacity drop of anything from {:.0%} to {:.0%}.".format(
            *span
        )
    if unjammed := [own["station"] for own in findings["stations"] if not own["jams"]]:
        yield f"The capacity is assumed at stations that hardly jam: {listing(unjammed, 6, str)}."
    if faulty := list(dict.fromkeys(fault["station"] for fault in findings["faults"])):
        yield f"Stations that were found faulty: {listing(faulty, 6, str)}."
