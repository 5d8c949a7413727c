"""Whether a fitted corridor can be trusted, and what to do next."""

from typing import Any

TRUSTED, WITH_CARE, UNTRUSTED = "trusted", "with care", "not trusted"
# On held-out data: the most that raises no doubt, and the most that is of any use.
_LIMITS = {
    "density_error": ("densities are off by {:.0%}", 0.2, 0.35),
    "vehicle_hours_error": ("vehicle-hours are off by {:.0%}", 0.05, 0.15),
    "travel_time_error": ("travel times are off by {:.0%}", 0.08, 0.2),
}
_LEAST_OVERLAP = (0.6, 0.3)
_MOST_ADDED = (0.15, 0.5)  # of the counted traffic
_MOST_QUEUED = (0.05, 0.2)  # of the time spent


def judge(findings: dict[str, Any]) -> dict[str, Any]:
    scores, drop = findings["scores"], findings["drop"]
    doubts: dict[str, int] = {}
    for key, (words, *limits) in _LIMITS.items():
        error = abs(scores["held_out"][key] or 0.0)
        doubts[f"held-out {words.format(error)}"] = sum(error > limit for limit in limits)
    for part in ("held_out", "training"):
        if (overlap := scores[part]["jam_overlap"]) is not None:
            words = f"{part.replace('_', '-')} jams overlap the measured ones by only {overlap:.2f}"
            doubts[words] = sum(overlap < least for least in _LEAST_OVERLAP)
    steps = [
        "check the direction and the list of stations, or pick a shorter stretch with --station"
    ]
    steps *= any(doubts.values())

    added, queued = findings["traffic"]["added_share"], findings["traffic"]["queued_share"]
    doubts[f"the fit adds {added:.0%} to the counted traffic"] = sum(added > m for m in _MOST_ADDED)
    doubts[f"{queued:.0%} of the time is spent queuing to get in"] = sum(
        queued > most for most in _MOST_QUEUED
    )
    steps += ["find counts for the ramps that add the most"] * (added > _MOST_ADDED[0])
    if not findings["congested"]:
        doubts["too little congestion was measured to tell the capacities"] = 1
        steps.append("add days with jams")
    elif scores["held_out"]["jam_overlap"] is None:
        doubts["no jam was held out, so the capacities are untested"] = 1
        steps.append("add days with jams")

    level = max(doubts.values())
    if level < 2 and drop["range"] and drop["range"][0] < drop["range"][1]:
        steps.append("compare controllers on its file, at both ends of the drop's range")
    elif level < 2 or not steps:
        steps.append(
            "look at its file with `lwr-gym show`" + ", then evaluate or train" * (level < 2)
        )
    return {
        "trust": (TRUSTED, WITH_CARE, UNTRUSTED)[level],
        "doubts": [words for words, grade in doubts.items() if grade],
        "next": steps,
    }
