"""Searching a baseline's options on the training part of a scenario."""

import itertools
import json
from collections.abc import Collection, Iterable
from itertools import islice
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.control.meters import holding_cells
from lwr_gym.control.ways import Ways
from lwr_gym.evaluation.episodes import run_episodes
from lwr_gym.evaluation.playing.match import Match, batch_size
from lwr_gym.evaluation.playing.progress import Advance
from lwr_gym.evaluation.resolving.contenders import Contender
from lwr_gym.evaluation.scoring.scores import main_score
from lwr_gym.notes import Note, note
from lwr_gym.policies.feedback import ByRoad
from lwr_gym.policies.loading.baselines import tunable
from lwr_gym.policies.loading.resolve import resolve_policy
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.work import CROSSINGS, look_ahead_steps
from lwr_gym.text import counted, significant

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

    def scores(self, candidates: list[Options], keys: list[str], screening: bool) -> Floats:
        """As `score`, side by side, for those of a feedback law that differ only in `keys`."""
        seeds = self.seeds[:: _SCREENING if screening else 1]
        size, found = batch_size(self.scenario) // len(seeds), []
        if size < 2:
            return np.array([self.score(options, screening) for options in candidates])
        for first in range(0, len(candidates), size):
            some = candidates[first : first + size]
            varied = {key: ByRoad(np.repeat([c[key] for c in some], len(seeds))) for key in keys}
            options = some[0] | varied | self.given | {"tuned": False}
            episodes = seeds * len(some)
            run = run_episodes(self.name, self.scenario, episodes, options, advance=self._tick)
            found.append(run.scores[main_score(self.scenario)].reshape(len(some), -1).mean(axis=1))
        return np.concatenate(found)

    def best(self, candidates: Iterable[Options]) -> Options:
        ranked = sorted(candidates, key=lambda options: self.score(options, screening=True))
        return min(ranked[:_FINALISTS], key=self.score)

    def refine(self, options: Options, key: str, steps: Floats, limits: Any) -> Options:
        """Give each control a value of its own for `key`, by compass search.

        There is a first step for each, and `limits` holds their least and their greatest values.
        """
        if len(steps) == 1:
            return options
        options = options | {key: np.full(len(steps), options[key]).tolist()}
        low, high = (np.full(len(steps), limit).tolist() for limit in limits)
        for finer, control in itertools.product((1, 3, 9), range(len(steps))):
            for move in (steps[control] / finer, -steps[control] / finer):
                while True:
                    values = list(options[key])
                    moved = significant(values[control] + move)
                    values[control] = min(max(moved, low[control]), high[control])
                    if self.score(options | {key: values}) >= self.score(options):
                        break
                    options = options | {key: values}
        return options


def _constant(search: _Search) -> Options:
    scenario = search.scenario
    (low, high), limits = scenario.action_ranges.T, scenario.control_limits.T
    rows = np.linspace(low, high, 101)
    holding = np.isin(scenario.control_kinds, ["link", "sign"])
    if holding.any() and not holding.all():  # these are often best left alone
        rows = np.vstack([rows, np.where(holding, high, rows)])
    settings = np.vectorize(significant)(rows).clip(*limits).tolist()
    single = len(low) == 1 and not scenario.signs
    found = search.best({"density": row[0] if single else row} for row in settings)
    signs = np.equal(scenario.control_kinds, "sign")
    steps = np.where(signs, high - low, scenario.flux.critical_density) / 10
    return search.refine(found, "density", steps, limits)


def _paper(search: _Search) -> Options:
    # The gains are rates. In the paper's examples this one is 1.
    scenario = search.scenario
    rate = 2 / (scenario.crossing_steps * scenario.control_interval)
    gains = [
        significant(rate * gain) for gain in (0.01, 0.03, 0.1, 0.3, 0.5, 1, 2, 4, 8, 16, 64, 256)
    ]
    return search.best({"alpha": a, "beta": b} for a, b in itertools.product(gains, gains))


def _mpc(search: _Search) -> Options:
    """One option at a time, and on few episodes: it is a hundred times slower than the others."""
    scenario = search.scenario
    search.seeds = search.seeds[::_SCREENING]
    choices: dict[str, list[float]] = {
        "lookahead": [look_ahead_steps(scenario, n * CROSSINGS) for n in (1, 0.5, 1.5)],
        "caution": [30.0, 3.0, 0.0] if scenario.exact_model else [30.0, 3.0, 300.0, 3000.0],
        "penalty": [1e3, 3e4],
    }
    options: Options = {key: choices[key][0] for key in choices if key in search.tunable}
    for key in list(options):
        options = min((options | {key: value} for value in choices[key]), key=search.score)
    return options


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
    ranges |= {f"sign_{key}": ranges[key] for key in ("kp", "ki", "setpoint")}
    ranges["sign_gain"] = (-1.5, 0.3)
    free = [k for k in ranges if k in search.tunable and k not in search.given]
    # A generation at once is several times as fast, but leads to other candidates. Corridors with
    # many episodes, where it gains least, keep the search that their stored options came from.
    together = bool(scenario.links) or scenario.sensed or len(search.seeds) < _SCREENING

    def options(point: Any, places: Options) -> Options:
        pairs = zip(free, point, strict=True)
        values = {key: significant(x if "setpoint" in key else 10**x) for key, x in pairs}
        return values | places

    def evolve(place: Options, screening: bool, start: Any = None) -> Any:
        if not free:
            return ()

        def score(points: Floats) -> Any:
            if not together:
                return search.score(options(points, place), screening)
            return search.scores([options(point, place) for point in points.T], free, screening)

        return differential_evolution(
            score,
            [ranges[key] for key in free],
            popsize=12 if len(search.seeds) == 1 else 4,  # so small a batch costs mostly its calls
            maxiter=6 if screening else 15,
            tol=1e-4,
            polish=False,
            seed=0,
            x0=start,
            vectorized=together,
            updating="deferred" if together else "immediate",
        ).x

    screened = [
        (evolve(place, True), place) for place in _detector_places(scenario, search.tunable)
    ]
    point, place = min(screened, key=lambda found: search.score(options(*found)))
    found = options(evolve(place, False, point), place)
    signs = len(scenario.signs)
    for key, count in (("setpoint", len(scenario.controls) - signs), ("sign_setpoint", signs)):
        if key in free:
            steps = np.full(count, flux.critical_density / 5)
            found = search.refine(found, key, steps, (0.0, flux.u_max))
    return found


_METHODS = {
    "constant": _constant,
    "paper": _paper,
    "alinea": _feedback,
    "hero": _feedback,
    "mtfc": _feedback,
    "alinea+mtfc": _feedback,
    "mpc": _mpc,
}
TUNABLE = tuple(_METHODS)


def search_options(
    baseline: Contender, scenario: Scenario, episodes: int, tick: Advance
) -> tuple[Options, Note]:
    """The options with the best main score behind the scenario's shield. Those given stay."""
    name, given = baseline.source, {k: v for k, v in baseline.options.items() if k != "tuned"}
    model = scenario.override(split="train", plant="lwr", reward=None, observation=None)
    # SciPy would bury its refusal.
    Match(resolve_policy(name, given | {"tuned": False}), model, ()).trial()
    search = _Search(name, model, given, episodes, tick)
    options = _METHODS[name](search) | given
    text = f"Tuned on {counted(len(search.seeds), 'training episode')}"
    other = "SUMO" if scenario.plant == "sumo" else scenario.plant
    text += f", on the LWR model and not in {other}" * (other != "lwr")
    text += f": {policy_text(name, options)}"
    return options, note("tuned", text, options=json.loads(json.dumps(options, default=str)))


def policy_text(name: str, options: Options) -> str:
    """As the command line takes it."""
    return f"{name}:" + ",".join(f"{key}={_literal(value)}" for key, value in options.items())


def _literal(value: Any) -> str:
    if isinstance(value, str):
        return repr(value)
    return f"[{','.join(map(_literal, value))}]" if np.iterable(value) else str(value)


def _detector_places(scenario: Scenario, options: Collection[str]) -> list[dict[str, Any]]:
    """Values for those of `position` and `sign_position` that are among `options`.

    They are the default, each control's own place, and either side of the next bottleneck below it.
    """
    ways, held = Ways(scenario), holding_cells(scenario)
    cells = [scenario.cell_at(x) for x in scenario.control_positions]
    necks = [_next_neck(scenario, ways, cell) for cell in cells]
    for column, own in held.items():
        below = ways.after(own[-1])
        cells[column] = own[-1] if below is None else below
    before, after = cells.copy(), cells.copy()
    for column, neck in enumerate(necks):
        if neck is not None:
            before[column], after[column] = scenario.cell_before(neck), neck

    first_sign = len(cells) - len(scenario.signs)
    rows = [[_centre(scenario, cell) for cell in row] for row in (cells, before, after)]
    signs: list[Any] = [None, None, *(row[first_sign:] for row in rows[1:])]
    pairs = list(zip([None, *(row[:first_sign] for row in rows)], signs, strict=True))
    if not (scenario.meters or scenario.links):
        pairs = [(place, sign) for place in _for_ends(scenario) for sign in signs]
    found: list[dict[str, Any]] = []
    for pair in pairs:
        named = zip(("position", "sign_position"), pair, strict=True)
        if (places := {key: place for key, place in named if key in options}) not in found:
            found.append(places)
    return found


def _next_neck(scenario: Scenario, ways: Ways, cell: int) -> int | None:
    """The next face with a `Bottleneck`, or else the next with fewer lanes or an incident."""
    faces = list(islice(ways.walk(cell), 1, None))
    lanes = scenario.cell_lanes
    drops = {scenario.face_of(part) for part in scenario.bottlenecks}
    narrows = {face for face in faces if lanes[scenario.cells_before(face)].sum() > lanes[face]}
    narrows |= {scenario.face_of(part) for part in scenario.incidents}
    return next((face for wanted in (drops, narrows) for face in faces if face in wanted), None)


def _centre(scenario: Scenario, cell: int) -> Any:
    place = scenario.place_at(cell + 0.5)
    return [place[0], round(place[1], 9)] if isinstance(place, tuple) else round(place, 9)


def _for_ends(scenario: Scenario) -> list[Any]:
    """On a corridor without meters: one place for both ends."""
    (start, end), dx = scenario.domain, scenario.dx
    places = [start + share * scenario.length for share in (0.005, 0.105, 0.505, 0.895, 0.995)]
    parts: list[Any] = [*scenario.on_ramps, *scenario.bottlenecks]
    places += [part.position + shift * dx for part in parts for shift in (-0.5, 0.5)]
    single = [min(max(round(place, 9), start), end) for place in places]
    return single + [None] * (scenario.side == "both")
