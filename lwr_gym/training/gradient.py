"""Analytic policy gradients: an episode's return, differentiated through the plant."""

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from lwr_gym import limits
from lwr_gym.arrays import Floats
from lwr_gym.control.meters import Meters
from lwr_gym.plant.grid import state_size
from lwr_gym.policies.memory import memory_rates
from lwr_gym.policies.network import for_action_mode
from lwr_gym.roads.batch import Roads
from lwr_gym.roads.sensed import SensedRoads, make_roads
from lwr_gym.scenario.entries import from_normalized, to_action
from lwr_gym.scenario.lowering import with_own_scratch
from lwr_gym.stored.released import settings_of
from lwr_gym.stored.run_folder import Run
from lwr_gym.training import gradient_kernel as kernel
from lwr_gym.training.learner import ONE_AT_A_TIME, Experience, caution_left, shown_entries
from lwr_gym.training.optimiser import Soap
from lwr_gym.training.perceptron import Perceptron, before_tanh
from lwr_gym.training.reach import OnTheRoad, first_actions
from lwr_gym.training.recorded import with_busy_starts, with_varied_flows

_INPUT_SPREAD = 0.3  # of each input of the network; at 1 its actions were jerkier
_LEAST_SPREAD = 0.05  # keeps an entry of the observation that hardly varies from being blown up
_WARM_UP = 10  # updates over which the learning rate rises, while the optimiser knows little
_HARMLESS = 1.01  # times the loss without control
_OUTPUT_SPREAD = 0.5  # of an output that the network remembers


class GradientLearner:
    """An update plays `num_envs` whole episodes, unshielded, and walks back through them."""

    def __init__(self, run: Run) -> None:
        self._run, self._settings = run, settings_of(run)
        self._scenario = scenario = run.scenario.override(action_mode="normalized", shield=None)
        practised = scenario
        if focus := self._settings["focus"]:
            practised = with_busy_starts(practised, focus)
        if variation := self._settings["variation"]:
            practised = with_varied_flows(practised, variation)
        count, width = self._settings["num_envs"], len(scenario.controls)
        self._roads = make_roads(practised, count)
        self._episodes = _lay_out_episodes(self._roads, bool(self._settings["tightening"]))
        self.steps, self.stride = 0, count * scenario.steps

        rng = np.random.default_rng([run.seed, 0, 1])
        seen, rates = self._survey(rng), memory_rates(self._settings["memory"])
        mean, spread = seen.mean(axis=0), np.maximum(seen.std(axis=0), _LEAST_SPREAD)
        foresight = self._settings.get("foresight", scenario.preview)
        spread[shown_entries(scenario, foresight, self._settings["sees_shares"]) == 0] = np.inf
        self._observed, outputs = (
            len(mean),
            width + self._settings["memory_units"] * bool(len(rates)),
        )
        if len(rates):
            mean = np.tile(np.r_[mean, np.zeros(outputs)], 1 + len(rates))
            spread = np.tile(np.r_[spread, np.full(outputs, _OUTPUT_SPREAD)], 1 + len(rates))
        sizes = [len(mean), *self._settings["layers"], outputs]
        self.network = Perceptron(sizes, rates, scenario.steps, count, rng)
        self.network.mean[:], self.network.scale[:] = mean, _INPUT_SPREAD / spread
        self.network.matrices[-1][-1, :width] = before_tanh(self._settings["first_action"] or 0.0)
        self._idle = self._without_control(rng) if self._settings["harm"] else None
        self._meters, self._scales = Meters(scenario, inlet=True), first_actions(scenario)[1]
        self._on_the_road = OnTheRoad(scenario)
        self._optimiser = Soap(self.network.matrices)

    def _without_control(self, rng: np.random.Generator) -> Perceptron:
        scenario, roads = self._scenario, self._roads
        idle = Perceptron([self._observed, roads.width], [], scenario.steps, roads.count, rng)
        opened = to_action(scenario, scenario.open_settings).astype(np.float64)
        idle.matrices[0][:-1], idle.matrices[0][-1] = 0.0, np.arctanh(opened * (1 - 1e-9))
        return idle

    def _survey(self, rng: np.random.Generator) -> Floats:
        """Observations under random constant actions, to standardise the network's inputs by."""
        roads = self._roads
        actions = rng.uniform(-1, 1, (roads.count, roads.width))
        for road, own in enumerate(rng.spawn(roads.count)):
            roads.reset(road, own)
        seen = [roads.step(actions)[0] for _ in range(self._scenario.steps)]
        return np.concatenate(seen, dtype=np.float64)

    def learn(self, steps: int, number: int, on_progress: Callable[[int], None]) -> Experience:
        rng = np.random.default_rng([self._run.seed, number, 2])
        sums: Counter[str] = Counter()
        losses, lengths = [], []
        # These matrices are too small to gain from threads, and the result would depend on them.
        with ONE_AT_A_TIME, threadpool_limits(1, "blas"):
            while sums["steps"] < steps:
                generators = rng.spawn(self._roads.count)
                tolerated = self._tolerated(generators)
                losses.append(self.play(generators))
                self.walk_back()
                lengths.append(self._update(self._losses() > tolerated))
                sums.update(self._tally())
                self.steps += self.stride
                on_progress(self.steps)
        logged = {"train/loss": np.mean(losses), "train/gradient_length": np.median(lengths)}
        return Experience(sums, {}, {key: float(value) for key, value in logged.items()})

    def _tolerated(self, generators: Sequence[np.random.Generator]) -> Floats | float:
        """The loss above which the agent does harm, in the episode of each generator."""
        if self._idle is None:
            return np.inf
        self.play(copy.deepcopy(generators), self._idle)
        return _HARMLESS * self._losses()

    def _losses(self) -> Floats:
        losses: Floats = self._episodes.scores[..., kernel.LOSS].sum(axis=1)
        return losses

    def play(
        self, generators: Sequence[np.random.Generator], network: Perceptron | None = None
    ) -> float:
        """Play an episode from each generator. Returns the mean loss of a step."""
        roads = self._roads
        for road, rng in zip(range(roads.count), generators, strict=True):
            roads.reset(road, rng)
        self._episodes.states[:, 0] = roads.actual.u
        state = roads.shown if isinstance(roads, SensedRoads) else roads.state
        kernel.play(roads.plant, roads.task, roads.interface, state, *self._arguments(network))
        return float(self._episodes.scores[..., kernel.LOSS].mean())

    def walk_back(self) -> None:
        """Leave the network with the gradients of the losses of `play`, summed over its steps."""
        roads = self._roads
        self.network.begin_backwards()
        arguments = *self._arguments(), self._pulls()
        kernel.walk_back(roads.plant, roads.task, roads.interface, *arguments)

    def _arguments(self, network: Perceptron | None = None) -> tuple[Any, ...]:
        roads = self._roads
        sensors = (roads.sensing, roads.nearest) if isinstance(roads, SensedRoads) else (None, None)
        caution = caution_left(self._settings["caution"], self.steps, self._run.steps)
        net = (network or self.network).net
        return *sensors, net, self._observed, self._episodes, float(caution)

    def _pulls(self) -> Floats:
        """By each action: a slight pull on a meter that is open wider than there are vehicles.

        There it has no gradient, and would stay open for good. The pull changes no flow.
        """
        scenario, meters, actions = self._scenario, self._meters, self._episodes.actions
        pulls, states = np.zeros(actions.shape), self._episodes.shown
        if not self._settings["tightening"]:
            return pulls
        signals, low = self._roads.signals, scenario.action_ranges[:, 0]
        settings = from_normalized(scenario.action_ranges, actions)
        if meters:
            offered = meters.offered(meters.arrivals(signals[..., : scenario.steps]), states)
            wide = meters.rates(settings[..., meters.columns]) > offered
            # Below its least rate, no setting would ever end the pull.
            pulls[..., meters.columns] = wide & (offered >= meters.rates(low[meters.columns]))
        if road := self._on_the_road:
            enough = road.enough(states[..., 1 : scenario.cells + 1])
            pulls[..., road.columns] = road.links & (settings[..., road.columns] > enough)
        return pulls * self._settings["tightening"] / self._scales

    def _update(self, harmed: np.ndarray) -> float:
        """Returns the gradient's length. It varies by orders of magnitude, so it is not used."""
        self.network.clip_episodes(self._settings["episode_clip"])
        self.network.net.by_outputs[harmed] *= 1 + self._settings["harm"]
        gradients = self.network.gradients()
        length = float(np.sqrt(sum(np.vdot(part, part) for part in gradients)))
        if 0 < length < np.inf:  # where a policy's feedback rings, it can overflow
            rate = self._settings["learning_rate"] * max(0.02, 1 - self.steps / self._run.steps)
            rate *= min(1, (self._optimiser.updates + 1) / _WARM_UP)
            self._optimiser.step(self.network.matrices, [part / length for part in gradients], rate)
        return length / self.stride

    def _tally(self) -> dict[str, Any]:
        V, margins = (self._episodes.scores[..., at] for at in (kernel.V_AFTER, kernel.MARGIN))
        return {"steps": self.stride, "V": float(V.sum()), "cost": int((margins < 0).sum())}

    def policy(self) -> dict[str, Any]:
        return for_action_mode(self.network.arrays(), self._run.scenario)

    def state(self) -> dict[str, Any]:
        network = {key: getattr(self.network, key) for key in ("matrices", "mean", "scale")}
        return {"steps": self.steps, "network": network, "optimiser": vars(self._optimiser)}

    def restore(self, state: dict[str, Any]) -> None:
        network, stored = self.network, state["network"]
        ours = network.mean, network.scale, *network.matrices
        for array, values in zip(
            ours, (stored["mean"], stored["scale"], *stored["matrices"]), strict=True
        ):
            array[:] = values
        self._optimiser.updates = state["optimiser"]["updates"]
        self._optimiser.layers = state["optimiser"]["layers"]
        self.steps = state["steps"]

    def close(self) -> None:
        self._roads.close()


def _lay_out_episodes(roads: Roads, leeway: float) -> kernel.Episodes:
    actual = roads.actual
    plant, task = with_own_scratch(actual.plant, actual.task)
    count, steps, size, shown = roads.count, task.steps, state_size(plant), state_size(roads.plant)
    limits.check_values(count * steps * size, "num_envs, horizon and the true road's cells")
    limits.check_values(plant.substeps * size, "a gradient's cells and control_interval")
    return kernel.Episodes(
        *(plant, task, actual.fluxes, actual.drops, actual.signals),
        states=np.zeros((count, steps + 1, size)),
        shown=np.zeros((count, steps, shown)),
        actions=np.zeros((count, steps, roads.width)),
        scores=np.zeros((count, steps, kernel.SCORES)),
        spare=roads.scenario.shield_margin,
        leeway=float(leeway),
        history=np.zeros((plant.substeps, size)),
        by_inputs=np.zeros(len(task.bounds)),
        by_states=np.zeros((steps + 1, size)),
        by_shown=np.zeros(shown),
        by_action=np.zeros(roads.width),
    )
