"""The least shield margin at which few episodes are unsafe, with a stated confidence."""

import math
from bisect import bisect
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import Any

from lwr_gym import checks, limits
from lwr_gym.compiling import heeds_progress
from lwr_gym.evaluation.playing.progress import progress_bar
from lwr_gym.evaluation.playing.workers import can_fork, cores, globals_kept, in_order, seed_globals
from lwr_gym.evaluation.resolving.contenders import single
from lwr_gym.evaluation.subjects import Part, Subject, subject_of
from lwr_gym.notes import Note, note, warn
from lwr_gym.text import summary
from lwr_gym.threads import check_threads

MARGINS = (0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.07, 0.04, 0.02, 0.01, 0.0)
# Far from the seeds of tests and validation, yet within the 31 bits that simulators take.
FIRST_SEED = 1_000_000_000


@dataclass(frozen=True, repr=False)
class Certificate:
    """A statistical guarantee for a shield's margin, as `certify` returns it.

    It says that with the given `confidence`, at most the share `risk` of episodes is unsafe at
    `margin`. An episode is unsafe if the safety margin B is below 0 after any step.

    Attributes:
        margin: The least margin that passed; use it as `shield_margin`. It is None, as are the next
            three, if even the largest failed.
        episodes: How many episodes were played at that margin.
        unsafe: How many of them were unsafe.
        risk_bound: A bound that may stand for `risk`, and is no higher. It allows for the search
            among margins.
        risk: The share of unsafe episodes that you allowed.
        confidence: The confidence that you asked for.
        scores: Those episodes' scores, as in a row of `evaluate`.
        trials: For each margin tried, a dict of "margin", "first_seed", "episodes", "unsafe" and
            "passed".
        notes: What it covers and what not, and what else you must know, as dicts with a "kind" and
            a "text".
    """

    margin: float | None
    episodes: int | None
    unsafe: int | None
    risk_bound: float | None
    risk: float
    confidence: float
    scores: dict[str, float]
    trials: list[dict[str, Any]]
    notes: list[Note]

    def __repr__(self) -> str:
        first, *others = statements(self)
        return summary(first, {}, others)


def statements(found: Certificate) -> list[str]:
    """The verdict, and then the notes."""
    notes = [note["text"] for note in found.notes]
    if found.risk_bound is None:
        return notes
    verdict = (
        f"Certified: shield_margin={found.margin:g}. With {100 * found.confidence:g}% "
        f"confidence, at most {100 * found.risk:g}% of episodes are unsafe ({found.unsafe:,} "
        f"of {found.episodes:,} were; the bound on the risk is {100 * found.risk_bound:.3g}%)."
    )
    return [verdict, *notes]


def risk_bound(unsafe: int, episodes: int, confidence: float) -> float:
    """The highest risk that leaves so few unsafe episodes a chance of 1 − confidence."""
    from scipy.special import betaincinv

    return (
        float(betaincinv(unsafe + 1, episodes - unsafe, confidence)) if unsafe < episodes else 1.0
    )


@heeds_progress
def certify(
    policy: Any,
    env: Any = None,
    *,
    risk: float = 0.01,
    confidence: float = 0.95,
    margins: Sequence[float] | None = None,
    episodes: int | None = None,
    seed: int = FIRST_SEED,
    threads: int | None = None,
    progress: bool = True,
    **keywords: Any,
) -> Certificate:
    """Find by trial how much reserve the shield needs on a road that differs from its model.

    The reserve is `shield_margin`. Margins are tried from large to small, each on fresh episodes,
    until one fails. The global generators of NumPy, `random` and torch are seeded from the
    episodes' seeds, and put back afterwards.

    Args:
        policy: Anything that `rollout` takes. For a simulator of your own, a function of (margin,
            seed) that plays one episode and returns its least safety margin B.
        env: As for `rollout`. A function that makes an env must pass its keywords on to `gym.make`.
            None for your own simulator.
        risk: The share of episodes that may be unsafe.
        confidence: How sure to be of that, between 0 and 1.
        margins: The margins to try. None tries 15, from 0.9 down to 0.
        episodes: How many episodes to play at each margin. None takes the fewest that can pass, if
            none is unsafe: 299 at the default risk and confidence.
        seed: The first episode's seed. The default lies far from those of tests and validation.
        threads: How many cores to use. None takes all, but one if a simulator, policy or env of
            your own takes part. More change no result, unless your code draws from a generator that
            runs on between episodes: each worker would draw the same from its copy.
        progress: Whether to show a progress bar.
        **keywords: Fields of `Scenario` to override.

    Returns:
        A `Certificate`.
    """
    risk, confidence = _share("risk", risk), _share("confidence", confidence)
    episodes = _episodes(episodes, risk, confidence)
    ladder, first = _ladder(margins), checks.integer("seed", seed)
    # The most unsafe episodes with which a margin passes.
    allowed = bisect(range(1, episodes), risk, key=lambda n: risk_bound(n, episodes, confidence))
    seeds = [range(first + n * episodes, first + (n + 1) * episodes) for n in range(len(ladder))]
    with globals_kept():
        subject = subject_of(single(policy, "certify"), env, ladder, keywords)
        workers = _workers(threads, subject)
        try:
            trials, parts = _descend(subject, ladder, seeds, allowed, workers, progress)
        except _Unrepeatable:
            warn(
                "one_core",
                "certify is using one core: your code played one seed in two ways. If it draws "
                "from a generator that runs on between episodes, workers would all draw the same "
                "from their copies. Make one from each episode's seed, or leave out threads.",
                stacklevel=3,
            )
            trials, parts = _descend(subject, ladder, seeds, allowed, 1, progress)

    passed = [trial for trial in trials if trial["passed"]]
    if not passed:
        played = seeds[0][: trials[0]["episodes"]]
        notes = [_failure(trials[0]), *subject.sum_up(ladder[0], played, parts)[1]]
        return Certificate(None, None, None, None, risk, confidence, {}, trials, notes)
    margin, unsafe = passed[-1]["margin"], passed[-1]["unsafe"]
    scores, notes = subject.sum_up(margin, seeds[len(passed) - 1], parts)
    # Where the search stops depends on the counts, so only its end may be judged by its own.
    bound = risk_bound(unsafe if margin == ladder[-1] else allowed, episodes, confidence)
    notes = [*_scope(subject), *notes]
    return Certificate(margin, episodes, unsafe, bound, risk, confidence, scores, trials, notes)


class _Unrepeatable(Exception):
    """An episode depends on those before it, and so on how workers would share them out."""


def _descend(
    subject: Subject,
    ladder: list[float],
    seeds: list[range],
    allowed: int,
    workers: int,
    shown: bool,
) -> tuple[list[dict[str, Any]], list[Any]]:
    """The trials, and the parts played at the last margin that passed, or else at the first."""
    size, parts_each = subject.part_size, math.ceil(len(seeds[0]) / subject.part_size)

    def play(job: int) -> Part:
        rung, part = divmod(job, parts_each)
        own_seeds = seeds[rung][part * size : (part + 1) * size]
        seed_globals(own_seeds[0])
        return subject.play(ladder[rung], own_seeds)

    tested = workers == 1 or not subject.runs_own_code

    def job(number: int) -> Part:
        nonlocal tested  # each worker has its own
        part = play(number)
        if not tested and part.outcome() != play(number).outcome():
            raise _Unrepeatable
        tested = True
        return part

    trials: list[dict[str, Any]] = []
    best: list[Any] = []
    with (
        closing(in_order(job, len(ladder) * parts_each, workers)) as results,
        progress_bar(sum(map(len, seeds)), shown, "Certifying") as tick,
    ):
        for margin, own_seeds in zip(ladder, seeds, strict=True):
            parts, played, unsafe = [], 0, 0
            for part in islice(results, parts_each):
                least = part.least_B
                parts.append(part)
                played, unsafe = played + len(least), unsafe + sum(B < 0 for B in least)
                tick(len(least))
                if unsafe > allowed:  # the rest cannot save it
                    break
            counts = {"episodes": played, "unsafe": unsafe, "passed": unsafe <= allowed}
            trials.append({"margin": margin, "first_seed": own_seeds[0], **counts})
            if unsafe > allowed:
                return trials, best or parts
            best = parts
    return trials, best


def _share(name: str, value: Any) -> float:
    if not 0 < (share := checks.number(name, value)) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {share:g}. 5% is 0.05.")
    return share


def _episodes(given: int | None, risk: float, confidence: float) -> int:
    fewest = math.log1p(-confidence) / math.log1p(-risk)
    asked = f"risk={risk:g} at confidence={confidence:g} needs"
    if fewest > limits.MAX_ROADS:
        raise ValueError(
            f"{asked} {fewest:.3g} episodes for each margin, above the limit of "
            f"{limits.MAX_ROADS:,}. Raise risk."
        )
    fewest = math.ceil(fewest)
    if given is not None and checks.integer("episodes", given, 1, limits.MAX_ROADS) < fewest:
        raise ValueError(f"{asked} at least {fewest:,} episodes, not {given:,}")
    return fewest if given is None else int(given)


def _ladder(margins: Any) -> list[float]:
    values = checks.numbers("margins", MARGINS if margins is None else margins, 0.0)
    if not len(values):
        raise ValueError("margins must hold at least one margin")
    return sorted(set(values.tolist()), reverse=True)


def _workers(threads: int | None, subject: Subject) -> int:
    """Only a user can tell whether their code survives being copied to workers."""
    usual = 1 if subject.runs_own_code else cores()
    workers = usual if threads is None else check_threads(threads)
    if workers > 1 and not can_fork():
        if threads is not None:
            warn(
                "one_core", "threads has no effect: this process cannot fork workers", stacklevel=4
            )
        return 1
    return workers


def _failure(trial: dict[str, Any]) -> Note:
    text = (
        f"No margin can be certified: at {trial['margin']:g}, the largest, {trial['unsafe']:,} of "
        f"the first {trial['episodes']:,} episodes were unsafe. Try a larger margin, more "
        "episodes or a higher risk. If the start or a disturbance breaks the bound whatever the "
        "action, no margin helps."
    )
    return note("uncertified", text)


def _scope(subject: Subject) -> list[Note]:
    covered = f"It covers {subject.covers}."
    if subject.runs_own_code:
        covered += " With threads above 1, no generator of yours may run on between episodes."
    left_out = (
        "It does not cover another policy, other traffic, longer episodes, another simulator or "
        "version of it, or a real road, nor how far B falls in an unsafe episode. It is void if "
        "you ran this again, with other seeds or margins, until it passed."
    )
    return [note("covers", covered), note("does_not_cover", left_out)]
