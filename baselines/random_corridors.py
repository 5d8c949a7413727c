"""Corridors drawn at random, as scenario files like those that users write."""

import json
from typing import Any

import numpy as np

KINDS = ("constant", "scheduled", "random")
_KM_PER_MILE = 1.609344


def draw_corridor(seed: int, bounded: bool = True) -> str:
    """3 to 20 km with 1 to 6 meters, whose peak demand overloads a bottleneck by 4 to 18%.

    The seed's remainders pick the kind of demand and the unit, so that a range has them all.
    Unless it is `bounded`, the file leaves its bound to be chosen.
    """
    rng = np.random.default_rng([seed, 19])
    kind, miles = KINDS[seed % 3], seed % 2
    km = _KM_PER_MILE if miles else 1.0
    speed, wave, jam = rng.uniform(85, 120), rng.uniform(16, 24), rng.uniform(105, 150)
    critical = jam * wave / (speed + wave)
    length, meters, lanes = rng.uniform(3, 20), int(rng.integers(1, 7)), int(rng.integers(2, 6))
    exits = int(rng.integers(0, meters + 1))
    cells = max(round(length / rng.uniform(0.25, 0.6)), meters + exits + 4)
    neck = cells - int(rng.integers(1, max(2, cells // 6)))
    neck_lanes = lanes - 1
    faces = rng.choice(np.arange(1, neck), meters + exits, replace=False)
    on, off = np.sort(faces[:meters]), np.sort(faces[meters:])
    shares = rng.uniform(0.05, 0.2, exits).round(2)

    # Each source's peak, from its part of the load at the bottleneck.
    reaching = np.array([np.prod(1 - shares[off > face]) for face in (0, *on)])
    capacity, load = speed * critical, rng.uniform(1.04, 1.18)
    from_inlet = min(rng.uniform(0.55, 0.85) * neck_lanes, 0.85 * lanes * reaching[0])
    parts = rng.uniform(0.5, 1.5, meters)
    parts *= (load * neck_lanes - from_inlet) / parts.sum()
    peaks = capacity * np.r_[from_inlet, parts] / reaching
    duration = int(rng.choice([3600, 5400] if kind == "constant" else [7200, 9000, 10800]))

    def place(face: Any, within: float = 0.0) -> float:
        return round(float(face + within) * length / cells / km, 4)

    def signal(key: str, peak: float) -> str:
        if kind == "constant":
            return f"{key} = {peak:.0f}"
        base = rng.uniform(0.45, 0.7)
        if kind == "scheduled":
            times = np.arange(0, duration, int(rng.choice([300, 600, 900])))
            corners = (np.array([0, 0.25, 0.5, 0.8]) + rng.uniform(0, 0.08)) * duration
            flows = peak * np.interp(times, corners, [base, 1, 1, 0.9 * base])
            flows *= rng.uniform(0.97, 1.03, len(times))
            return f"{key} = {np.column_stack([times, flows]).astype(int).tolist()}"
        return (
            f"{key}.peak = {{ base = {base * peak:.0f}, level = [{0.92 * peak:.0f}, "
            f"{1.05 * peak:.0f}], start_s = [{duration // 30}, {duration // 6}], "
            f"rise_s = {duration // 12}, hold_s = [{duration // 5}, {duration // 3}] }}"
        )

    widths = [[0, lanes], [place(neck), neck_lanes]]
    lines = [
        f"format = {2 if bounded else 4}",
        f"length_unit = {json.dumps('mi' if miles else 'km')}",
        '[flux]\nmodel = "triangular"',
        f"free_flow_speed = {speed / km:.1f}\nwave_speed = {wave / km:.2f}",
        f"jam_density = {jam * km:.1f}",
        f"[road]\nlength = {place(cells)}\ncells = {cells}\nlanes = {widths}",
        f"initial_density = {rng.uniform(0.25, 0.45) * critical * km:.1f}",
        '[control]\nside = "none"\nobjective = "time_spent"',
        f"bound_density = {rng.uniform(1.15, 1.7) * critical * km:.1f}" * bounded,
        f"interval_s = {rng.choice([20, 30, 30, 45, 60])}",
        f"[episodes]\nduration_s = {duration}",
        f'[ends]\n{signal("demand", peaks[0])}\ndownstream = "free"',
    ]
    for face, peak in zip(on, peaks[1:], strict=True):
        lines += [f"[[ramps]]\nposition = {place(face, rng.uniform(0.05, 0.9))}"]
        lines += [signal("flow", peak), "metered = true"]
        lines += [f"capacity = {peak * 1.2 * 5 ** rng.random():.0f}"]
        lines += [f"storage = {rng.integers(40, 200)}"] * (rng.random() < 0.8)
    for face, share in zip(off, shares, strict=True):
        lines += [f"[[off_ramps]]\nposition = {place(face)}\nshare = {share}"]
    lines += [f"[[bottlenecks]]\nposition = {place(neck)}\ndrop = {rng.uniform(0.07, 0.18):.2f}"]
    return "\n".join(lines) + "\n"
