"""Sections, barriers and parts whose ends do not fall on the faces of the cells."""

import numpy as np
import pytest
from corridor_oracles import integral, margins, random_corridor, true_reading
from evidence import least_B_unshielded
from scipy.optimize import linprog

import lwr_gym
from lwr_gym import Barrier, Bottleneck, OffRamp, OnRamp, SafetyFilter, Sensors, Uncertainty
from lwr_gym.envs.single import LWREnv
from lwr_gym.envs.tasks import TASKS, make_scenario
from lwr_gym.pictures.sketch import stretches
from lwr_gym.scenario.notes import find_moves


@pytest.mark.parametrize(
    ("task", "sections"),
    [("Jam", 8), ("Ramp", 8), ("Corridor", 8), ("Corridor", 4), ("Jam", 99), ("Exit", 93)],
)
def test_exact_means_of_any_sections_keep_the_filter_safe(task, sections):
    """With nearly as many sections as cells, each would magnify the rounding of the one before."""
    sensors, env = Sensors(sections), LWREnv(f"LWR/{task}-v0", action_mode="density")
    guard, road, lowest = SafetyFilter(env.scenario, sensors=sensors), env.scenario, np.inf
    env.reset(seed=0)
    for now in range(road.steps):
        forecast = env.roads.state.signals[0, :, now : now + road.preview]
        reading = true_reading(road, sensors, env.density)
        decision = guard.filter(road.action_ranges[:, 1], reading, forecast)
        assert decision.contradiction == 0
        assert (decision.lower - 1e-9 <= env.density).all()
        assert (env.density <= decision.upper + 1e-9).all()
        lowest = min(lowest, env.step(decision.density)[4]["B"] / road.u_bar**2)
    assert least_B_unshielded(env) < 0 <= lowest < 0.1


@pytest.mark.parametrize("seed", range(6))
def test_a_reading_leaves_the_bounds_that_a_linear_program_finds(seed):
    rng = np.random.default_rng(seed)
    sensors, section = Sensors(7, error=0.01), rng.integers(7)
    road = random_corridor(rng, sensors=sensors, u_bar=100, barriers=[])
    lower, upper = np.sort(rng.random((2, road.cells)), axis=0)
    cells = np.eye(road.cells)
    weights = np.array([true_reading(road, sensors, cell)[section] for cell in cells])
    reading = np.full(7, np.nan)
    reading[section] = mean = weights @ (lower + (upper - lower) * (0.1, 0.9)[seed % 2])
    guard = SafetyFilter(road)
    guard.reset(lower, upper)
    decision = guard.filter(road.action_ranges[:, 0], reading)
    rows = [weights, -weights], [mean + 0.01, 0.01 - mean]
    for sign, found in ((1, decision.lower), (-1, decision.upper)):
        best = [linprog(sign * cell, *rows, bounds=np.c_[lower, upper]).fun for cell in cells]
        assert sign * found == pytest.approx(best, abs=1e-6)
    assert (decision.upper - decision.lower).sum() < (upper - lower).sum()


@pytest.mark.parametrize("seed", range(4))
def test_an_env_reads_and_scores_its_finer_road_exactly(seed):
    rng, sensors = np.random.default_rng(seed), Sensors(7)
    road = random_corridor(rng, sensors=sensors, uncertainty=Uncertainty(refine=3))
    env = LWREnv(road)
    env.reset(seed=0)
    for _ in range(5):
        info = env.step(env.action_space.high)[4]
    fine = env.roads.truth.arrays.u[0, 1 : 3 * road.cells + 1]
    expected = np.r_[true_reading(road, sensors, fine), info["queues"]]
    assert env.roads.memory["readings"][0, 0] == pytest.approx(expected)
    shares, drawn = margins(road, fine), stretches(road)
    assert info["B"] == pytest.approx(shares.min() * drawn[shares.argmin()].u_bar ** 2)
    assert [1 - (part.rms(fine) / part.bound) ** 2 for part in drawn] == pytest.approx(shares)


@pytest.mark.parametrize(
    ("start", "end", "lanes"), [(7.8, 8.7, 2.7), (8.8, 9.1, 0.8), (8.6, 8.7, 0.3)]
)
def test_a_barrier_bounds_its_own_stretch(start, end, lanes):
    barrier = Barrier(start, end, 22 * lanes**0.5)
    runs = lwr_gym.rollout("open", "LWR/Corridor-v0", episodes=3, record=True, barriers=[barrier])
    squares = runs.traces["density"].reshape(-1, 20) ** 2
    highest = max(integral(runs.scenario, row, start, end) for row in squares)
    assert 21 < np.sqrt(highest / lanes) <= 22


@pytest.mark.filterwarnings("ignore:this filter will apply the backup")
def test_whatever_is_moved_to_a_face_is_said_with_the_distance():
    parts = {
        "ramps": [OnRamp(2.4, 500, metered=True), OffRamp(4.35, 0.1)],
        "bottlenecks": [Bottleneck(8.9)],
        "lanes": [(0, 3), (8.8, 2)],
        "u_bar": 120,
    }
    text = (
        "by up to 0.4 km: the OnRamp from 2.4 to 2, the change of lanes from 8.8 to 9, the "
        "OffRamp from 4.35 to 4.5, the Bottleneck from 8.9 to 9"
    )
    for build in (LWREnv, SafetyFilter):
        with pytest.warns(UserWarning, match=text):
            build("LWR/Corridor-v0", **parts)
    notes = lwr_gym.rollout("open", "LWR/Corridor-v0", episodes=1, **parts).notes
    assert [text in note["text"] for note in notes if note["kind"] == "moved"] == [True]
    assert not any(find_moves(make()) for make in TASKS.values())


def test_cells_that_move_a_change_of_lanes_change_the_bound_and_say_so():
    with pytest.warns(UserWarning, match="RMS density of 21.87, in place of 22"):
        make_scenario("LWR/Corridor-v0", cells=15, initial=9, ramps=[], side="left")
