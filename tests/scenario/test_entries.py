"""Each named entry, read in its units, is the quantity that its name and its position say."""

from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from network_oracles import random_road

from lwr_gym import OnRamp, Schedule, Sensors
from lwr_gym.envs.single import LWREnv
from lwr_gym.overview.entries import observation_groups

pytestmark = pytest.mark.filterwarnings("ignore")


def close(expected):
    return pytest.approx(expected, rel=1e-4, abs=1e-5)


def expected_of(env, entry, info, now):
    """From the true road, by the entry's name and positions alone."""
    road = env.scenario
    if entry.name == "margin":
        cells, stretches = env.density, road.bounded_stretches
        spans, weights = road.cover([(part.start, part.end) for part in stretches])
        squares = [w[: b - a] @ cells[a:b] ** 2 for (a, b), w in zip(spans, weights, strict=True)]
        return max(min(1 - road.dx * np.divide(squares, [s.u_bar**2 for s in stretches])), -1)
    if entry.name == "density":
        means, first = [], 0
        for place in entry.positions:  # a section reaches as far beyond its middle as before it
            stop = round(2 * road.on_axis(place) / road.dx) - first
            means.append(env.density[first:stop].mean())
            first = stop
        assert first == road.cells
        return means
    name, _, part = entry.name.rpartition(".")
    (cell,) = {road.cell_at(place) for place in entry.positions}
    index = list(road.signals).index(name)
    assert cell == road.inputs[index].cell
    if part == "queue":
        return info["queues"][road.queue_cells.index(cell)]
    signal, coming = road.signals[name], env.roads.signals[0, road.varying.index(index), now:]
    during = np.flatnonzero(coming)
    hidden = name.startswith("incidents") and not (len(during) and (signal.announced or coming[0]))
    if hidden:
        return 0.0
    if part == "preview":
        return np.minimum(coming[: road.preview], entry.scale)
    return (
        min({"start": during[0], "end": during[-1] + 1}[part], road.steps) * road.control_interval
    )


def test_on_random_roads_each_entry_reads_as_the_true_quantity():
    moved = Counter()
    for seed in range(30):
        rng = np.random.default_rng(seed)
        road = random_road(rng, network=seed % 2 == 1, longest=12)
        road = road.override(sections=[None, 2, 3][seed % 3] if road.cells > 2 else None)
        mode = ["normalized", "density"][seed % 5 == 0]
        side = {"side": "both"} if seed % 4 == 0 else {}
        env = LWREnv(road, action_mode=mode, observe_margin=seed % 7 > 0, **side)
        spaces = env.observation_space, env.action_space
        for entries, space in zip(
            (env.observation_entries, env.action_entries), spaces, strict=True
        ):
            assert [i for entry in entries.values() for i in entry.indices] == [
                *range(*space.shape)
            ]
        env.reset(seed=seed)
        env.action_space.seed(seed)
        for now in range(1, road.steps + 1):
            action = env.action_space.sample()
            seen, *_, info = env.step(action)
            for entry in env.observation_entries.values():
                assert entry.read(seen) == close(expected_of(env, entry, info, now)), (seed, entry)
                moved[entry.kind] += entry.read(seen).any()
            places = env.scenario.control_positions
            for entry, place in zip(env.action_entries.values(), places, strict=True):
                assert entry.read(action) == close(info["proposed"][entry.indices])
                assert env.scenario.cell_at(entry.positions[0]) == env.scenario.cell_at(place)
                moved[entry.kind] += 1
    assert len(moved) == 9
    assert min(moved.values()) > 20


def test_a_preview_is_the_users_own_schedule():
    ramp = OnRamp(2.2, Schedule([0, 0.02], [300, 900]), metered=True)
    env = LWREnv("LWR/Merge-v0", ramps=[ramp], control_interval=0.01, preview=3)
    entry = env.observation_entries["ramps[0].preview"]
    assert entry.read(env.reset(seed=0)[0]) == close([300, 300, 900])
    assert (entry.positions, entry.label) == ([2.25] * 3, "ramp at 2.2 km")


def test_readings_are_told_from_an_estimate():
    sensors = Sensors(positions=[1.25, 4.75])
    env = LWREnv("LWR/Merge-v0", sensors=sensors, observe_readings=True)
    env.reset(seed=0)
    for _ in range(50):
        seen = env.step(env.action_space.high)[0]
    entry = env.observation_entries["density"]
    nearest = [2 if place < 3 else 9 for place in entry.positions]
    assert entry.read(seen) == close(env.density[nearest])
    assert (entry.known_from, env.observation_entries["demand.preview"].known_from) == (
        "readings",
        "road",
    )
    assert "nearest sensor" in observation_groups(env.scenario)[0].meaning
    estimated = LWREnv("LWR/Merge-v0", sensors=sensors)
    assert estimated.observation_entries["density"].known_from == "estimate"
    exact = LWREnv("LWR/Merge-v0", observe_readings=True)
    assert exact.observation_entries["density"].known_from == "road"


def test_every_kind_of_env_has_them():
    envs = gym.make_vec("LWR/Merge-v0", 3)
    seen = envs.reset(seed=0)[0]
    assert envs.unwrapped.observation_entries["density"].read(seen) == close(envs.density)
    assert [list(each) for each in envs.get_attr("action_entries")] == [["meter_0", "sign_0"]] * 3

    sb3 = pytest.importorskip("lwr_gym.sb3", exc_type=ImportError)
    import torch
    from stable_baselines3.common.vec_env import VecMonitor

    venv = VecMonitor(sb3.LWRVecEnv("LWR/Merge-v0", 3))
    density = venv.observation_entries["density"].read(torch.as_tensor(venv.reset()))
    assert density.numpy() == close(np.array(venv.get_attr("density")))
