"""A calibration in a few lines."""

from statistics import fmean
from typing import Any

from lwr_gym.text import counted, summary

_FLUX = (
    "{free_flow_speed:.0f} km/h in free flow, a capacity of {capacity:,.0f} veh/h at "
    "{critical_density:.1f} veh/km, a jam density of {jam_density:,.0f} veh/km"
)


def summarise(found: dict[str, Any], sources: str) -> str:
    """`found` is the calibration's `summary()`."""
    corridor, refined = found.get("corridor"), found.get("refined")
    unit = "km/h" if found["fit"] == "speed" else "veh/h"
    topics = {
        "flux": f"{found['flux']}{', per lane' * bool(corridor)}: {_FLUX.format(**found)}",
        "fit": f"an RMS error of {found['rmse']:,.1f} {unit} in the {found['fit']}; "
        f"{found['rows_used']:,} rows used, {found['rows_dropped']:,} dropped",
        "road": "none",
    }
    if road := found["road"]:
        topics["road"] = "{length:.4g} km from station {upstream} to {downstream}".format(**road)
        topics["road"] += f", with {counted(len(corridor['ramps']), 'ramp')}" if corridor else ""
    if refined:
        errors = (
            f"{part.replace('_', ' ')} {scores['density_error']:.1%}"
            for part, scores in refined["scores"].items()
            if scores["density_error"] is not None
        )
        topics["replay"] = f"density error: {', '.join(errors)}"
        topics["verdict"] = "; ".join([refined["trust"], *refined["doubts"]])
    elif stations := found["validation"]:
        ours, plain = (
            fmean(station[key] for station in stations)
            for key in ("model_error", "interpolation_error")
        )
        topics["replay"] = (
            f"a mean density error of {ours:.1f} veh/km at {counted(len(stations), 'station')}; "
            f"{plain:.1f} by interpolation"
        )
    warnings = [f"Warning: {text}" for text in found["warnings"]]
    return summary(f"Calibration from {sources}", topics, warnings)
