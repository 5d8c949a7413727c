"""Searching a baseline's options on the training part of a scenario."""

import itertools
import json
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from lwr_gym.evaluation.episodes import run_episodes
from lwr_gym.evaluation.playing.match import Advance, Match
from lwr_gym.evaluation.resolving.contenders import Contender
from lwr_gym.evaluation.scoring.scores import main_score
from lwr_gym.policies.loading.baselines import tunable
from lwr_gym.policies.loading.resolve import resolve_policy
from lwr_gym.policies.notes import Note, note
from lwr_gym.scenario import Scenario

Options = dict[str, Any]
# Apart from the test seeds, which count from 0, and from training's, which lie above 2³².
VALIDATION_SEED = 1_000_000
TUNING_EPISODES = 32
_SCREENING = 4  # a first look at a candidate takes one episode in this many
_FINALISTS = 6


class _Search:
    """Scores candidates, each laid under the options that the user has fixed."""

    def __init__(
        self, name: str, scenario: Scenario, given: Options, episodes: int, tick: Advance
    ) -> None:
        self.name, self.scenario, self.given, self._tick = name, scenario, given, tick
        self.tunable = tunable(name, scenario)
        self.seeds = list(range(VALIDATION_SEED, VALIDATION_SEED + episodes))
        if not scenario.sensed:  # or else repeats differ in what is drawn unseen
            groups = run_episodes("open", scenario.override(noise=0.0), self.seeds).groups
            self.seeds = [self.seeds[i] for i in np.unique(groups, return_index=True)[1]]
        self._known: dict[tuple[str, int], float] = {}

    def score(self, options: Options, screening: bool = False) -> float:
        options = options | self.given | {"tuned": False}
        seeds = self.seeds[:: _SCREENING if screening else 1]
        key = json.dumps(options, sort_keys=True, default=repr), len(seeds)
        if key not in self._known:
            run = run_episodes(self.name, self.scenario, seeds, options, advance=self._tick)
            self._known[key] = run.summary()[main_score(self.scenario)]
        return self._known[key]

    def best(self, candidates: Iterable[Options]) -> Options:
        ranked = sorted(candidates, key=lambda options: self.score(options, screening=True))
        return min(ranked[:_FINALISTS], key=self.score)

    def refine(self, options: Options, key: str, step: float) -> Options:
        """Give each control a value of its own for the density `key`, by compass search."""
        width, u_max = len(self.scenario.controls), self.scenario.flux.u_max
        if width == 1:
            return options
        options = options | {key: np.full(width, options[key]).tolist()}
        for size, control in itertools.product((step, step / 3, step / 9), range(width)):
            for move in (size, -size):
                while True:
                    values = list(options[key])
                    values[control] = min(max(_rounded(values[control] + move), 0.0), u_max)
                    if self.score(options | {key: values}) >= self.score(options):
                        break
                    options = options | {key: values}
        return options


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _constant(search: _Search) -> Options:
    scenario = search.scenario
    low, high = scenario.action_ranges.T
    rows = np.linspace(low, high, 101).tolist()
    settings = [[min(_rounded(value), scenario.flux.u_max) for value in row] for row in rows]
    found = search.best({"density": row if len(row) > 1 else row[0]} for row in settings)
    return search.refine(found, "density", scenario.flux.critical_density / 10)


def _paper(search: _Search) -> Options:
    # The gains are rates. In the paper's examples this one is 1.
    scenario = search.scenario
    rate = 2 / (scenario.crossing_steps * scenario.control_interval)
    gains = [_rounded(rate * gain) for gain in (0.01, 0.03, 0.1, 0.3, 0.5, 1, 2, 4, 8, 16, 64, 256)]
    return search.best({"alpha": a, "beta": b} for a, b in itertools.product(gains, gains))


def _mpc(search: _Search) -> Options:
    """One option at a time, and on few episodes: it is a hundred times slower than the others."""
    scenario = search.scenario
    search.seeds = search.seeds[::_SCREENING]
    choices: dict[str, list[float]] = {
        "lookahead": [math.ceil(n * scenario.crossing_steps - 1e-9) for n in (3, 1.5, 4.5)],
        "caution": [30.0, 3.0, 0.0],
        "penalty": [1e3, 3e4],
    }
    options: Options = {key: choices[key][0] for key in choices if key in search.tunable}
    for key in list(options):
        options = min((options | {key: value} for value in choices[key]), key=search.score)
    return options


def _detector_places(scenario: Scenario) -> list[Any]:
    """Values for ALINEA's `position`."""
    (start, end), dx = scenario.domain, scenario.dx
    if not scenario.meters:
        places = [start + share * scenario.length for share in (0.005, 0.105, 0.505, 0.895, 0.995)]
        parts: list[Any] = [*scenario.on_ramps, *scenario.bottlenecks]
        places += [part.position + shift * dx for part in parts for shift in (-0.5, 0.5)]
        single = [min(max(round(place, 9), start), end) for place in places]
        return single + [None] * (scenario.side == "both")
    own = scenario.control_positions
    narrows = sorted({*(b.position for b in scenario.bottlenecks), *dict(scenario.lanes[1:])})
    faces = [start + scenario.face_at(place) * dx for place in narrows]
    before_and_after = [
        [next((round(x + shift * dx, 9) for x in faces if x > place), place) for place in own]
        for shift in ((-0.5, 0.5) if faces else ())
    ]
    return [None, own, *before_and_after]


def _feedback(search: _Search) -> Options:
    """The score is sharp in the detectors' places, so each gets a short search of its own."""
    from scipy.optimize import differential_evolution

    scenario, flux = search.scenario, search.scenario.flux
    low, high = scenario.target.min() - 0.2 * flux.u_max, scenario.target.max() + 0.2 * flux.u_max
    if scenario.objective == "time_spent":
        low, high = 0.5 * flux.critical_density, 1.5 * flux.critical_density
    ranges = {
        "kp": (-2.5, 0.5),
        "ki": (-4, 0),
        "setpoint": (max(low, 0.0), min(high, 0.999 * flux.u_max)),
        "queue_limit": (-0.3, 0.7),
        "activation": (-2, 0),
        "gain": (-2, 0),
    }
    free = [k for k in ranges if k in search.tunable and k not in search.given]

    def options(point: Any, place: Any) -> Options:
        pairs = zip(free, point, strict=True)
        values = {key: _rounded(x if key == "setpoint" else 10**x) for key, x in pairs}
        return values | {"position": place}

    def evolve(place: Any, screening: bool, start: Any = None) -> Any:
        if not free:
            return ()
        return differential_evolution(
            lambda point: search.score(options(point, place), screening),
            [ranges[key] for key in free],
            popsize=4,
            maxiter=6 if screening else 15,
            tol=1e-4,
            polish=False,
            seed=0,
            x0=start,
        ).x

    screened = [(evolve(place, True), place) for place in _detector_places(scenario)]
    point, place = min(screened, key=lambda found: search.score(options(*found)))
    found = options(evolve(place, False, point), place)
    if "setpoint" in free:
        found = search.refine(found, "setpoint", flux.critical_density / 5)
    return found


_METHODS = {
    "constant": _constant,
    "paper": _paper,
    "alinea": _feedback,
    "hero": _feedback,
    "mpc": _mpc,
}
TUNABLE = tuple(_METHODS)


def search_options(
    baseline: Contender, scenario: Scenario, episodes: int, tick: Advance
) -> tuple[Options, Note]:
    """The options with the best main score behind the scenario's shield. Those given stay."""
    name, given = baseline.source, {k: v for k, v in baseline.options.items() if k != "tuned"}
    model = scenario.override(split="train", plant="lwr")
    # SciPy would bury its refusal.
    Match(resolve_policy(name, given | {"tuned": False}), model, ()).trial()
    search = _Search(name, model, given, episodes, tick)
    options = _METHODS[name](search) | given
    text = f"Tuned on {len(search.seeds)} training episode{'s' * (len(search.seeds) > 1)}"
    text += ", on the LWR model and not in SUMO" * (scenario.plant != "lwr")
    text += f": {policy_text(name, options)}"
    return options, note("tuned", text, options=json.loads(json.dumps(options, default=str)))


def policy_text(name: str, options: Options) -> str:
    """As the command line takes it."""
    return f"{name}:" + ",".join(f"{k}={v}".replace(" ", "") for k, v in options.items())
