"""How often a certificate is wrong on a plant of known risk, and what a second core gains.

Needs the sumo extra and two idle cores, for the table of speed.
"""

import math
import time
from collections.abc import Callable
from functools import partial

import numpy as np

import lwr_gym
from benchmarks.publish import machine, parser_of, publish, table
from lwr_gym.evaluation.certificate import FIRST_SEED, MARGINS, Certificate, risk_bound

REPEATS, RISK = 2000, 0.01
# The true share of unsafe episodes at each margin.
PLANTS: dict[str, Callable[[float], float]] = {
    "1.01% at every margin, the worst case": lambda margin: 0.0101,
    "1.01% up to 0.6, and 0 above": lambda margin: 0.0101 * (margin <= 0.6),
    "1.01% at 0.6, falling tenfold per 0.1": lambda margin: 0.0101 * 10 ** (6 - 10 * margin),
}


def honesty_row(name: str, rng: np.random.Generator) -> list[str]:
    risks = {margin: PLANTS[name](margin) for margin in MARGINS}

    def least_B(margin: float, seed: int) -> float:
        return rng.random() - risks[margin]

    found = [lwr_gym.certify(least_B, threads=1, progress=False).margin for _ in range(REPEATS)]
    wrong = sum(margin is not None and risks[margin] > RISK for margin in found)
    return [name, f"{1 - found.count(None) / REPEATS:.1%}", share(wrong, REPEATS)]


def honesty() -> None:
    rng = np.random.default_rng(0)
    header = ["true risk", f"certified, of {REPEATS:,} runs", "certified wrongly"]
    publish(
        "explanations/certificates.md",
        "honesty",
        table(header, [honesty_row(name, rng) for name in PLANTS]),
    )


def share(count: int, runs: int) -> str:
    return f"{count / runs:.1%} ± {1.96 * math.sqrt(count * (1 - count / runs)) / runs:.1%}"


def pitfalls() -> None:
    """Both simulators draw from NumPy's global generator, and every run has its own seeds."""
    certify = partial(lwr_gym.certify, progress=False)
    runs = REPEATS // 2
    seeds = range(FIRST_SEED, FIRST_SEED + 3000 * runs, 3000)

    def drawing(risks: dict[float, float]) -> Callable[[float, int], float]:
        return lambda margin, seed: np.random.random() - risks[margin]  # noqa: NPY002

    forked = [certify(drawing({0.1: 0.0101}), margins=[0.1], seed=s, threads=2) for s in seeds]
    risks = {0.3: 0.00301, 0.2: 0.0092, 0.1: 0.5}
    found = [
        certify(drawing(risks), margins=[*risks], episodes=1000, seed=s, threads=1) for s in seeds
    ]
    passed = [(c.risk_bound, c.unsafe or 0, risks[c.margin]) for c in found if c.margin]
    wrong = {
        "1.01%, on two workers | a margin is certified": sum(c.margin is not None for c in forked),
        "0.301%, 0.92% and 50%, with `episodes=1000` | `risk_bound` is below the truth": sum(
            (bound or 0) < truth for bound, _, truth in passed
        ),
        "the same runs | the margin's own Clopper–Pearson bound is, which is not reported": sum(
            risk_bound(unsafe, 1000, 0.95) < truth for _, unsafe, truth in passed
        ),
    }
    rows = [[*name.split(" | "), share(count, runs)] for name, count in wrong.items()]
    publish(
        "explanations/certificates.md",
        "pitfalls",
        table(["true risk", "error", f"of {runs:,} runs"], rows),
    )


def in_python(margin: float, seed: int) -> float:
    return 2 + math.sin(sum(math.sin(seed + step) for step in range(100_000)))


def speed_row(name: str, certify: Callable[..., Certificate]) -> list[str]:
    seconds, results = [], []
    for threads in (1, 2) * 3:
        began = time.perf_counter()
        found = certify(threads=threads, progress=False)
        seconds.append(time.perf_counter() - began)
        found.scores.pop("seconds_per_decision", None)
        results.append(found)
    if any(result != found for result in results):
        raise SystemExit(f"{name}: threads have changed the certificate")
    episodes = sum(trial["episodes"] for trial in found.trials)
    one, two = np.median(np.reshape(seconds, (-1, 2)), axis=0)
    return [name, f"{episodes:,}", f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}"]


def speed() -> None:
    full = partial(lwr_gym.certify, "constant:density=0.5")
    cases = {
        "Jam, full throttle": partial(full, "LWR/Jam-v0", margins=MARGINS[-6:]),
        "JamUncertain, full throttle": partial(full, "LWR/JamUncertain-v0", margins=[0.1, 0.07]),
        "SumoJam, full throttle": partial(
            lwr_gym.certify, "constant:density=30", "LWR/SumoJam-v0", margins=[0.5], risk=0.1
        ),
        "a simulator in pure Python": partial(lwr_gym.certify, in_python, margins=[0.1]),
    }
    for task in ("Jam", "JamUncertain"):  # loading the kernels is not timed
        full(f"LWR/{task}-v0", margins=[0.5], risk=0.5, threads=1)
    rows = [speed_row(name, certify) for name, certify in cases.items()]
    text = table(["certified", "episodes", "1 core", "2 cores", "gain"], rows)
    publish("explanations/speed.md", "certify", f"{text}\n\n{machine('libsumo')}")


if __name__ == "__main__":
    checks = {"honesty": honesty, "pitfalls": pitfalls, "speed": speed}
    for name in parser_of(__doc__, checks).parse_args().only:
        checks[name]()
