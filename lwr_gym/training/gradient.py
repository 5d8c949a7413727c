"""Analytic policy gradients: an episode's return, differentiated through the plant."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from lwr_gym.arrays import Floats
from lwr_gym.control.meters import Meters
from lwr_gym.policies.network import for_action_mode
from lwr_gym.roads.adjoint import DifferentiableRoads
from lwr_gym.stored.released import settings_of
from lwr_gym.stored.run_folder import Run
from lwr_gym.training.caution import Caution
from lwr_gym.training.learner import ONE_AT_A_TIME, Experience
from lwr_gym.training.optimiser import Soap
from lwr_gym.training.perceptron import Perceptron, before_tanh
from lwr_gym.training.reach import OnTheRoad, first_actions

_INPUT_SPREAD = 0.3  # of each input of the network; at 1 its actions were jerkier
_LEAST_SPREAD = 0.05  # keeps an entry of the observation that hardly varies from being blown up
_WARM_UP = 10  # updates over which the learning rate rises, while the optimiser knows little


class GradientLearner:
    """An update plays `num_envs` whole episodes, unshielded, and walks back through them."""

    def __init__(self, run: Run) -> None:
        self._run, self._settings = run, settings_of(run)
        self._scenario = scenario = run.scenario.override(action_mode="normalized")
        count = self._settings["num_envs"]
        self._roads = DifferentiableRoads(scenario, count)
        self.steps, self.stride = 0, count * scenario.steps
        self._states = np.zeros((scenario.steps + 1, count, self._roads.size))
        self._actions = np.zeros((scenario.steps, count, len(scenario.controls)))
        self._objectives, self._margins = np.zeros((2, scenario.steps, count))

        rng = np.random.default_rng([run.seed, 0, 1])
        seen = self._survey(rng)
        sizes = [seen.shape[1], *self._settings["layers"], len(scenario.controls)]
        self.network = Perceptron(sizes, scenario.steps, count, rng)
        self.network.mean[:] = seen.mean(axis=0)
        self.network.scale[:] = _INPUT_SPREAD / np.maximum(seen.std(axis=0), _LEAST_SPREAD)
        self.network.matrices[-1][-1] = before_tanh(self._settings["first_action"] or 0.0)
        self._caution = Caution(scenario, self._settings["caution"], run.steps)
        self._meters, self._scales = Meters(scenario, inlet=True), first_actions(scenario)[1]
        self._on_the_road = OnTheRoad(scenario)
        self._optimiser = Soap(self.network.matrices)

    def _survey(self, rng: np.random.Generator) -> Floats:
        """Observations under random constant actions, to standardise the network's inputs by."""
        actions, seen = rng.uniform(-1, 1, self._actions.shape[1:]), []
        states = self._roads.reset(rng.spawn(self._roads.count))
        for now in range(self._scenario.steps):
            states = self._roads.step(states, actions, now)
            seen.append(self._roads.observe(states, now + 1)[0])
        return np.concatenate(seen)

    def learn(self, steps: int, number: int, on_progress: Callable[[int], None]) -> Experience:
        rng = np.random.default_rng([self._run.seed, number, 2])
        sums: Counter[str] = Counter()
        losses, lengths = [], []
        # These matrices are too small to gain from threads, and the result would depend on them.
        with ONE_AT_A_TIME, threadpool_limits(1, "blas"):
            while sums["steps"] < steps:
                losses.append(self.play(rng.spawn(self._roads.count)))
                self.walk_back()
                lengths.append(self._update())
                sums.update(self._tally())
                self.steps += self.stride
                on_progress(self.steps)
        logged = {"train/loss": np.mean(losses), "train/gradient_length": np.median(lengths)}
        return Experience(sums, {}, {key: float(value) for key, value in logged.items()})

    def play(self, generators: Sequence[np.random.Generator]) -> float:
        """Play an episode from each generator. Returns the mean loss of a step."""
        roads, states, actions = self._roads, self._states, self._actions
        states[0] = roads.reset(generators)
        seen = roads.observe(states[0], 0)[0]
        for now in range(len(actions)):
            actions[now] = self.network.act(now, seen)
            after = states[now + 1] = roads.step(states[now], actions[now], now)
            seen, self._objectives[now], self._margins[now] = roads.observe(after, now + 1)
        lack = np.maximum(self._scenario.shield_margin - self._margins, 0)
        losses = self._objectives + self._scenario.violation_weight * lack
        if self._caution.lasts(self.steps):
            losses += self._caution.cost(states[1:, :, roads.cells], self.steps)
        return float(losses.mean())

    def walk_back(self) -> None:
        """Leave the network with the gradients of what `play` last returned."""
        roads, states, actions, scenario = self._roads, self._states, self._actions, self._scenario
        share = 1 / self.stride
        by_margins = -share * scenario.violation_weight * (self._margins < scenario.shield_margin)
        by_states = np.zeros(states[0].shape)
        by_seen = np.zeros((roads.count, len(self.network.mean)))
        by_cells = None
        if self._caution.lasts(self.steps):
            by_cells = share * self._caution.slope(states[1:, :, roads.cells], self.steps)
        pulls = self._pulls()
        self.network.begin_backwards()
        for now in reversed(range(len(actions))):
            if by_cells is not None:
                by_states[:, roads.cells] += by_cells[now]
            by_states += roads.observe_back(states[now + 1], by_seen, share, by_margins[now])
            by_states, by_actions = roads.step_back(states[now], actions[now], now, by_states)
            by_seen = self.network.pull_back(now, by_actions + pulls[now])

    def _pulls(self) -> Floats:
        """By each action: a slight pull on a meter that is open wider than there are vehicles.

        There it has no gradient, and would stay open for good. The pull changes no flow.
        """
        scenario, meters, pulls = self._scenario, self._meters, np.zeros(self._actions.shape)
        if not self._settings["tightening"]:
            return pulls
        signals, (low, high) = self._roads.roads.state.signals, scenario.action_ranges.T
        settings = low + (self._actions + 1) / 2 * (high - low)
        if meters:
            arrivals = meters.arrivals(signals[..., : scenario.steps]).swapaxes(0, 1)
            offered = meters.offered(arrivals, self._states[:-1])
            wide = meters.rates(settings[..., meters.columns]) > offered
            # Below its least rate, no setting would ever end the pull.
            pulls[..., meters.columns] = wide & (offered >= meters.rates(low[meters.columns]))
        if road := self._on_the_road:
            enough = road.enough(self._states[:-1, :, self._roads.cells])
            pulls[..., road.columns] = road.links & (settings[..., road.columns] > enough)
        return pulls * self._settings["tightening"] / self._scales / self.stride

    def _update(self) -> float:
        """Returns the gradient's length. It varies by orders of magnitude, so it is not used."""
        self.network.clip_episodes(self._settings["episode_clip"])
        gradients = self.network.gradients()
        length = float(np.sqrt(sum(np.vdot(part, part) for part in gradients)))
        if 0 < length < np.inf:  # where a policy's feedback rings, it can overflow
            rate = self._settings["learning_rate"] * max(0.02, 1 - self.steps / self._run.steps)
            rate *= min(1, (self._optimiser.updates + 1) / _WARM_UP)
            self._optimiser.step(self.network.matrices, [part / length for part in gradients], rate)
        return length

    def _tally(self) -> dict[str, Any]:
        scenario = self._scenario
        errors = self._states[1:, :, self._roads.cells] - scenario.target
        V = (errors**2).sum(axis=(0, 1)) @ scenario.cell_lanes * scenario.dx / 2
        return {"steps": self.stride, "V": float(V), "cost": int((self._margins < 0).sum())}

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
        self._roads.roads.close()
