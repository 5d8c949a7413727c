"""The paper's filter on roads with junctions."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from corridor_oracles import random_corridor
from evidence import SEEDS, least_B_unshielded, on_examples
from hypothesis import strategies as st
from network_oracles import random_road
from rule_oracles import under, with_rules
from scipy.integrate import quad

import lwr_gym
from lwr_gym import Barrier, SafetyFilter, Scenario, Sensors
from lwr_gym.envs.single import LWREnv
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.jit import undispatched
from lwr_gym.plant.kernel import trajectory
from lwr_gym.scenario.lowering import inputs_at
from lwr_gym.shields.barrier_kernel import find_cuts, k_of

ROADS = SEEDS, st.sampled_from(["corridor", "operated", "network"])
_k_of, _find_cuts = undispatched(k_of), undispatched(find_cuts)


def drawn(rng, kind, **keywords):
    if kind == "corridor":
        road = random_corridor(rng, barriers=(), **keywords)
    else:
        road = random_road(rng, kind == "network", barriers=(), **keywords)
    return with_rules(road, rng) if rng.random() < 0.4 else road


class Instant:
    """An env's road just before its next step."""

    def __init__(self, env):
        roads, self.scenario = env.roads, env.scenario
        self.plant, self.u = roads.plant, roads.state.u[0].copy()
        self.cells, self.controls = self.u[1 : self.plant.cells + 1], roads.task.controls
        self.inputs = inputs_at(roads.task, roads.state.signals, roads.state.clock, 0.0)[0]
        cuts = np.empty(len(self.u))
        self.cuts = cuts[: _find_cuts(self.plant, cuts)]
        # No term of k is larger.
        self.scale = 4 * self.scenario.flux.u_max * self.scenario.flux.capacity

    def B(self, cells):
        return self.scenario.u_bar**2 - self.scenario.cell_lanes @ cells**2 * self.scenario.dx

    def k(self, settings):
        self.inputs[self.controls] = settings
        return _k_of(self.plant, self.u, self.inputs, self.cuts)

    def excess(self, settings):
        spare = self.B(self.cells) - self.scenario.shield_margin * self.scenario.u_bar**2
        return (self.k(settings) - self.scenario.beta * spare) / self.scale

    def slack(self, settings):
        """dB/dt + 2k. B is quadratic, so a central difference along one substep is exact."""
        self.plant, after = self.plant._replace(substeps=1), np.empty((1, len(self.cells)))
        k = self.k(settings)
        trajectory(self.plant, self.u.copy(), self.inputs[None].copy(), after)
        change = self.B(after[0]) - self.B(2 * self.cells - after[0])
        return (change / (2 * self.plant.ratio * self.plant.dx) + 2 * k) / self.scale


def some_settings(rng, scenario):
    low, high = scenario.action_ranges.T
    return low + (high - low) * rng.uniform(-0.2, 1.3, len(low)).clip(0, 1)


@on_examples(60, *ROADS, loose=40, moving=40)
def test_the_bound_holds_on_the_plant_and_is_tight_where_no_piece_has_a_wave(seed, kind):
    rng = np.random.default_rng(seed)
    env, seen = LWREnv(drawn(rng, kind)), set()
    scenario, flux = env.scenario, env.scenario.flux
    env.reset(seed=seed)
    for _ in range(scenario.steps):
        now, settings = Instant(env), some_settings(rng, scenario)
        assert now.slack(settings) > -1e-9
        now.cells[:] = rng.uniform(0, flux.u_max, scenario.cells)
        assert now.slack(settings) > -1e-9
        seen |= {"loose"} if now.slack(settings) > 1e-3 else set()

        ends = [*now.plant.junctions["face"], *now.plant.junctions["sender"]]
        ends += [cell for sign in scenario.signs for cell in scenario.cells_under(sign)]
        ends += [span.start for span in scenario.network.cells.values()] if scenario.links else []
        piece = np.isin(np.arange(scenario.cells), ends).cumsum()
        now.cells[:] = rng.uniform(flux.critical_density, flux.u_max, scenario.cells + 1)[piece]
        assert now.slack(settings) == pytest.approx(0, abs=1e-9)
        seen |= {"moving"} if abs(now.k(settings)) > 1e-2 * now.scale else set()
        env.step(settings)
    return seen


@pytest.mark.parametrize("task", ["Corridor", "Merge", "Beltway", "Interchange"])
def test_the_bound_is_tight_in_steady_free_flow_and_as_the_meters_shut(task):
    env = LWREnv(make_scenario(f"LWR/{task}-v0", action_mode="density"))
    env.reset(seed=0)
    env.roads.state.signals[:] = env.roads.state.signals[..., :1]
    for _ in range(200):
        env.step(env.scenario.open_settings)
    now = Instant(env)
    assert now.k(env.scenario.open_settings) / now.scale == pytest.approx(0, abs=1e-9)
    assert now.k(env.scenario.backup) / now.scale < -1e-3
    assert now.slack(env.scenario.backup) == pytest.approx(0, abs=1e-9)


def test_on_a_uniform_road_k_is_the_papers_times_the_lanes():
    flux = lwr_gym.flux.Newell()
    s, z = 0.6 * flux.critical_density, 0.8 * flux.critical_density
    env = LWREnv(Scenario(flux=flux, lanes=3, cells=9, initial=np.linspace(0.01, z, 9)))
    env.reset(seed=0)
    paper = s * flux(s) - z * flux(z) + quad(flux, s, z)[0]
    assert Instant(env).k([s]) == pytest.approx(3 * paper, rel=1e-7)


def filtered_steps(env, rng):
    """Under random proposals: the road before each step, and the step's info."""
    env.reset(seed=0)
    for _ in range(env.scenario.steps):
        now = Instant(env)
        yield now, env.step(some_settings(rng, env.scenario))[4]


@on_examples(40, *ROADS, safe=15, corrected=10, infeasible=5)
def test_each_status_says_whether_the_constraint_holds(seed, kind):
    rng, seen = np.random.default_rng(seed), set()
    road = drawn(rng, kind, shield="cbf", shield_margin=0.1)
    road = road.override(beta=rng.uniform(0.01, 0.3) / road.control_interval)
    low, high = road.action_ranges.T
    for now, info in filtered_steps(LWREnv(road), rng):
        status, applied = info["shield_status"], info["applied"]
        assert (status == "safe") == (now.excess(info["proposed"]) <= 0)
        assert applied == pytest.approx(applied.clip(low, high))
        if status == "safe":
            assert (applied == info["proposed"]).all()
        elif status == "corrected":
            assert now.excess(applied) <= 1e-12
            # It uses all the room, but k jumps where a meter with a max_rate comes on.
            assert now.excess(applied) > -1e-5 or np.isclose(applied, road.highest_on).any()
        else:
            least = min(now.excess(info["proposed"]), now.excess(road.backup))
            assert 0 < now.excess(applied) <= least + 1e-9
        seen.add(status)
    return seen


def tight(task, **keywords):
    road = make_scenario(f"LWR/{task}-v0", **keywords)
    bound = {"Corridor": 22, "Merge": 22, "Beltway": 17, "Interchange": 20}[task]
    return road.override(u_bar=road.u_bar_for(bound))


@pytest.mark.parametrize("task", ["Corridor", "Merge", "Interchange"])
def test_no_action_on_a_grid_keeps_the_constraint_with_a_much_smaller_change(task):
    road = tight(task, shield="cbf", action_mode="density", beta=2, shield_margin=0.2)
    (low, high), width = road.action_ranges.T, len(road.controls)
    shares = np.array(
        [*itertools.product(np.linspace(0, 1, 60 if width == 2 else 15), repeat=width)]
    )
    steps = filtered_steps(LWREnv(road), np.random.default_rng(0))
    corrected = [(now, info) for now, info in steps if info["shield_status"] == "corrected"]
    assert len(corrected) >= 10
    for now, info in corrected[:: len(corrected) // 10]:
        proposed, applied = ((info[key] - low) / (high - low) for key in ("proposed", "applied"))
        tried = np.vstack([shares, *(np.where(own, proposed, shares) for own in np.eye(width))])
        shorter = (
            np.linalg.norm(tried - proposed, axis=1) < np.linalg.norm(applied - proposed) - 0.03
        )
        assert all(now.excess(low + (high - low) * share) > 0 for share in tried[shorter])


def test_it_keeps_a_corridor_safe_that_open_meters_overfill():
    env = LWREnv(tight("Corridor", shield="cbf"))
    env.reset(seed=0)
    assert least_B_unshielded(env) < 0
    assert min(env.step(env.action_space.high)[4]["B"] for _ in range(env.scenario.steps)) >= 0


@pytest.mark.parametrize("task", ["Corridor", "Merge", "Beltway", "Interchange"])
def test_the_keyword_the_wrapper_a_batch_perfect_sensors_and_the_filter_agree(task):
    road = under(tight(task, action_mode="density", beta=2), max_queue=60)
    make = {"id": "LWR/Road-v0", "scenario": road}
    env, batch = gym.make(**make, shield="cbf"), gym.make_vec(**make, num_envs=2, shield="cbf")
    others = lwr_gym.Shield(gym.make(**make), "cbf"), LWREnv(road, shield="cbf", sensors=Sensors())
    for each in (env, batch, *others):
        each.reset(seed=0)
    guard, state, changed = SafetyFilter(road, "cbf"), env.unwrapped.roads.state, 0
    for step in range(150):
        reading = np.delete(state.u[0], [0, road.cells + 1])
        decision = guard.filter(road.open_settings, reading, state.signals[0, :, step : step + 1])
        info = env.step(road.open_settings)[4]
        applied = [other.step(road.open_settings)[4]["applied"] for other in others]
        applied += [decision.density, batch.step([road.open_settings] * 2)[4]["applied"][0]]
        assert np.allclose(applied, info["applied"], atol=1e-4)
        assert decision.status == info["shield_status"]
        changed += info["intervened"]
    assert changed > 10


def test_it_acts_on_the_fullest_road_that_the_readings_allow():
    road = tight("Corridor", sensors=Sensors(sections=4, error=3))

    def decide(lower, upper):
        guard = SafetyFilter(road, "cbf")
        guard.reset(lower, upper, queues=[0, 20, 20, 20])
        return guard.filter(road.open_settings, forecast=[[900], [900], [900], [4400]])

    assert decide(15, 15).status == "safe"
    assert decide(15, 21.9).status == "corrected"
    assert (decide(15, 21.9).density == decide(21.9, 21.9).density).all()


def test_a_queues_limit_overrules_the_filter_and_the_scores_say_so():
    road = under(tight("Corridor", shield="cbf"), max_queue=20)
    env = LWREnv(road)
    env.reset(seed=0)
    infos = [env.step(env.action_space.high)[4] for _ in range(road.steps)]
    assert min(info["B"] for info in infos) < 0
    first = next(info for info in infos if info["shield_status"] == "infeasible")
    assert first["B"] >= 0
    assert first["queues"].max() == pytest.approx(20)
    row = lwr_gym.evaluate("open", road, episodes=1)[0]
    assert any(n["kind"] == "filter" and "max_queue" in n["text"] for n in row["notes"])


def test_what_it_cannot_take_is_refused_by_name():
    corridor = make_scenario("LWR/Corridor-v0")
    with pytest.raises(ValueError, match=r"'clf-cbf' cannot take lanes.*Use shield='cbf'"):
        corridor.override(shield="clf-cbf")
    with pytest.raises(ValueError, match="'cbf' cannot take barriers"):
        corridor.override(shield="cbf", barriers=[Barrier(2, 4, 50)])
    ramps = [lwr_gym.OnRamp(x + 0.5, 0.1, metered=True) for x in range(1001)]
    with pytest.raises(ValueError, match="at most 1,000 controls"):
        LWREnv(Scenario(domain=(0, 1001), cells=1001, ramps=ramps, side=None, shield="cbf"))


def test_a_beta_that_lets_one_step_take_all_of_B_is_warned_of():
    with pytest.warns(UserWarning, match="acts too late.*try beta=18"):
        gym.make("LWR/Merge-v0", shield="cbf", beta=100)
