"""Real SUMO episodes, kept short."""

import copy
import gc
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

import gymnasium as gym
import numpy as np
import psutil
import pytest

import lwr_gym
from lwr_gym import OnRamp, Schedule, Sensors, Uncertainty, Units, extras
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.flux import Triangular
from lwr_gym.sumo import process

pytestmark = pytest.mark.skipif(not find_spec("libsumo"), reason="needs the sumo extra")

TASK, STEP = "LWR/SumoJam-v0", 10 / 3600
FLUX = make_scenario(TASK).flux
SHORT = {"horizon": 20 * STEP}


@pytest.fixture(autouse=True)
def nothing_is_left(tmp_path_factory, monkeypatch):
    scratch = tmp_path_factory.mktemp("scratch, with a comma")
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.setattr(tempfile, "tempdir", None)
    yield
    assert not simulations()
    assert not list(scratch.iterdir())


def simulations(parent=None):
    children = psutil.Process(parent).children(recursive=True)
    return [c for c in children if any("simulation.py" in word for word in c.cmdline())]


def play(env, steps, action=1.0):
    """Arrays by step: each key of `info`, the observation and the density."""
    rows = []
    for _ in range(steps):
        seen, reward, _, _, info = env.step(np.full(env.action_space.shape, action))
        rows.append(info | {"seen": seen, "reward": reward, "density": env.unwrapped.density})
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def test_a_seed_repeats_its_episode_whatever_runs_beside_it():
    with closing(gym.make(TASK, **SHORT)) as env, closing(gym.make_vec(TASK, 2, **SHORT)) as pair:
        env.reset(seed=4)
        pair.reset(seed=3)
        turns = [(play(env, 1)["density"][0], play(pair, 1)["density"][0]) for _ in range(20)]
        alone, both = map(np.array, zip(*turns, strict=True))
        assert len(simulations()) == 3
        np.testing.assert_array_equal(alone, both[:, 1])
        assert not np.array_equal(both[:, 0], both[:, 1])
        env.reset(seed=4)
        np.testing.assert_array_equal(play(env, 20)["density"], alone)


def test_the_interface_is_that_of_the_twin():
    with closing(gym.make(TASK, shield="predictive")) as env:
        twin = gym.make(TASK, shield="predictive", plant="lwr")
        assert (env.observation_space, env.action_space) == (
            twin.observation_space,
            twin.action_space,
        )
        env.reset(seed=0), twin.reset(seed=0)
        ours, theirs = play(env, 150), play(twin, 150)
    assert ours.keys() == theirs.keys()
    np.testing.assert_array_equal(ours["seen"][:, 10:-1], theirs["seen"][:, 10:-1])  # the jams
    sections = ours["density"][:, ::4]
    np.testing.assert_allclose(ours["seen"][20:, :10] * FLUX.u_max, sections[20:], atol=1e-4)
    np.testing.assert_allclose(ours["B"], 2 * (36**2 - (sections**2).mean(axis=1)))
    with closing(gym.make(TASK)) as bare:
        bare.reset(seed=0)
        assert play(bare, 150)["B"].min() < 0 < ours["B"].min()
    assert ours["intervened"].any()
    assert ours["inflow"].mean() == pytest.approx(theirs["inflow"].mean(), rel=0.1)


def test_cars_are_accounted_for_on_the_road_on_ramps_and_in_queues():
    ramps = [OnRamp(1.4, 1500), OnRamp(0.6, 500, metered=True, capacity=900, storage=10)]
    jam = Schedule([0, 10 * STEP, 40 * STEP], [0, FLUX.u_max, 0])
    keywords = {"ramps": ramps, "demand": 3000, "lanes": 2, "downstream": jam}
    with closing(gym.make(TASK, **keywords, horizon=50 * STEP)) as env:
        first = env.reset(seed=0)[1]["vehicles"]
        steps = play(env, 50, action=-0.3)
    gained = np.cumsum(steps["inflow"] + steps["ramp_inflow"] - steps["outflow"]) * STEP
    np.testing.assert_allclose(steps["density"].mean(axis=1) * 4, first + gained)
    kept = np.cumsum(3000 + 1500 + 500 - steps["turned_away"] - steps["outflow"]) * STEP
    # Those on the plain ramp's 100 m are neither on the road nor turned away.
    unseen = first + kept - steps["vehicles"]
    assert -1 < unseen.min() < unseen.max() < 17
    assert min(steps["turned_away"].max(), steps["spillback"].max(), *steps["queues"][-1]) > 0
    assert not steps["outflow"][20:40].any()


@pytest.mark.parametrize(
    ("flux", "units", "km", "hour"),
    [
        (FLUX, Units("km", "h"), 1, 1),
        (Triangular(20, 0.3, 5.5), Units("m", "s"), 1000, 3600),  # two slow lanes
    ],
)
def test_traffic_follows_the_flux(flux, units, km, hour):
    free, jam, step = 0.6 * flux.critical_density, 0.6 * flux.u_max, STEP * hour
    scenario = lwr_gym.Scenario(
        flux=flux,
        units=units,
        plant="sumo",
        domain=(0, 0.6 * km),
        initial=free,
        downstream=Schedule([0, 30 * step], [0, jam]),
        control_interval=step,
        horizon=200 * step,
        u_star=free,
        action_mode="density",
    )
    with closing(gym.make("LWR/Road-v0", scenario=scenario)) as env:
        env.reset(seed=0)
        steps = play(env, 30, free)
        assert steps["inflow"].mean() == pytest.approx(flux(free), rel=0.02)
        assert steps["density"].mean() == pytest.approx(free, rel=0.1)
        play(env, 25, flux.u_max)
        steps = play(env, 25, flux.u_max)
        assert steps["outflow"].mean() == pytest.approx(flux(jam), rel=0.1)
        assert steps["density"].mean() == pytest.approx(jam, rel=0.05)
        assert not play(env, 10, 0.0)["inflow"].any()  # though cars were waiting at the inlet


def test_a_copy_a_checkpoint_and_a_lost_process_go_on_with_the_same_episode():
    with closing(gym.make(TASK, **SHORT).unwrapped) as env:
        env.reset(seed=0)
        play(env, 5)
        stored, duplicate = copy.deepcopy(env.roads.memory), copy.deepcopy(env)
        expected = play(env, 10)["density"]
        np.testing.assert_array_equal(play(duplicate, 10)["density"], expected)
        del duplicate  # which ends its process
        gc.collect()

        env.reset(seed=1)
        for name, array in env.roads.memory.items():
            array[:] = stored[name]
        np.testing.assert_array_equal(play(env, 5)["density"], expected[:5])
        simulations()[0].kill()
        with pytest.raises(ChildProcessError, match="killed by signal 9"):
            play(env, 1)
        np.testing.assert_array_equal(play(env, 5)["density"], expected[5:])


def test_what_its_process_prints_does_no_harm(tmp_path, monkeypatch, capfd):
    (tmp_path / "sitecustomize.py").write_text("print('before any import')")
    for name, value in (("PYTHONUNBUFFERED", 1), ("LIBSUMO_AS_TRACI", 1), ("PYTHONPATH", tmp_path)):
        monkeypatch.setenv(name, str(value))
    with closing(gym.make(TASK)) as env:
        env.reset(seed=0)
        assert play(env, 1)["inflow"] > 0
    out, err = capfd.readouterr()
    assert (out, "before any import" in err) == ("", True)


def interrupt(*_):
    raise KeyboardInterrupt


def test_a_step_that_is_interrupted_or_frozen_can_be_repeated():
    sparse = {"sensors": Sensors(positions=[1.9]), "shield": "predictive"}
    with closing(gym.make(TASK, **SHORT, **sparse)) as env:
        env.reset(seed=0)
        expected = play(env, 8)
        env.reset(seed=0)
        parts = [play(env, 2)]
        with patch.object(process.Process, "receive", interrupt), pytest.raises(KeyboardInterrupt):
            play(env, 1, action=-1.0)
        parts.append(play(env, 2))
        simulations()[0].suspend()
        env.unwrapped.roads.truth._processes[0]._wait_each = 0.0
        with patch.object(process, "_WAIT", 0.01), pytest.raises(TimeoutError, match="answered"):
            play(env, 1)
        assert not simulations()
        parts.append(play(env, 4))
    for key, values in expected.items():
        np.testing.assert_array_equal(np.concatenate([part[key] for part in parts]), values)


@pytest.mark.parametrize("cut_short", ["advance", "reset"])
def test_what_cannot_be_undone_asks_for_a_reset_of_every_road(cut_short):
    env = gym.make_vec(TASK, 2, plant="lwr", **SHORT)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="finite"):
        play(env, 1, np.nan)  # which has changed nothing
    expected = play(env, 3)["seen"]
    with patch.object(env.roads.truth, cut_short, interrupt), pytest.raises(KeyboardInterrupt):
        play(env, 1), env.reset()
    env.reset(options={"reset_mask": np.array([False, True])})
    with pytest.raises(gym.error.ResetNeeded, match="interrupted"):
        play(env, 1)
    env.reset(seed=0)
    np.testing.assert_array_equal(play(env, 3)["seen"], expected)


def test_a_frozen_process_takes_no_request_and_leaves_no_child(tmp_path, monkeypatch):
    script = tmp_path / "simulation.py"  # which waits for a netconvert that never ends
    script.write_text(
        "import os, subprocess, sys\n"
        "child = subprocess.Popen(['sleep', '600'])\n"
        "os.write(int(sys.argv[1]), b'%d\\n' % child.pid), child.wait()"
    )
    monkeypatch.setattr(process, "_SCRIPT", script)
    frozen = process.Process({"moves": 0})
    child = psutil.Process(frozen.receive())
    monkeypatch.setattr(process, "_WAIT", 0.01)
    frozen._wait_each = 0.0
    with pytest.raises(TimeoutError, match="not answered"):
        frozen.send("more than a socket holds" * 10**6)
    with suppress(psutil.NoSuchProcess):
        while child.status() != psutil.STATUS_ZOMBIE:
            assert time.time() < child.create_time() + 300
            time.sleep(0.01)


def test_a_scenario_file_and_a_policy_carry_over_and_few_processes_serve_many_episodes():
    road, seen = Path(__file__).parents[1] / "fixtures" / "road-format-1.toml", set()

    class Policy:  # a plain function would get one episode at a time
        def predict(self, observations, **_):
            seen.update(each.pid for each in simulations())
            return np.zeros((len(observations), 1)), None

    with pytest.warns(UserWarning, match="off this Newell flux"):
        played = lwr_gym.rollout(
            Policy(), road, plant="sumo", episodes=4, threads=2, horizon=STEP * 5
        )
    assert len(seen) == 2
    assert played.scores["throughput"].min() > 0


def test_the_agent_from_the_twin_beats_alinea_on_sumo():
    agent, alinea = (lwr_gym.rollout(name, TASK, episodes=1) for name in ("trained", "alinea"))
    assert agent.scores["integral_V"] < alinea.scores["integral_V"]


def test_a_failing_policy_leaves_no_process():
    with pytest.raises(ValueError, match="ZeroDivisionError"):
        lwr_gym.rollout(lambda _: 1 / 0, TASK, episodes=1)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_no_simulation_outlives_a_script_without_a_guard(stop, tmp_path):
    (tmp_path / "script.py").write_text(
        "import signal, gymnasium as gym, lwr_gym\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # a shell may ignore it
        "env = gym.make('LWR/SumoJam-v0')\n"
        "while True:\n"
        "    env.reset(), env.step([1]), print(flush=True)\n"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    command = [sys.executable, tmp_path / "script.py"]
    with subprocess.Popen(command, **pipes, start_new_session=True) as script:
        script.stdout.readline()
        assert len(simulations(script.pid)) == 1
        os.killpg(script.pid, stop)  # as a terminal does
        errors = script.communicate(timeout=300)[1]  # a simulation holds stderr while it lives
    assert errors.count(b"Traceback") == (stop == signal.SIGINT)


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"units": None}, "physical units"),
        ({"units": Units("furlong", "h")}, "furlong"),
        ({"units": Units("km", "s")}, "this flux"),
        ({"side": "both"}, "side='both'"),
        ({"uncertainty": Uncertainty(speed=0.1)}, "uncertainty"),
        ({"scheme": "rusanov"}, "rusanov"),
        ({"side": None, "upstream": "free", "ramps": [OnRamp(1, 9, True)]}, "upstream='free'"),
        ({"control_interval": 0.001234567}, "control_interval"),
        ({"num_envs": 1000}, "num_envs"),
    ],
)
def test_what_sumo_cannot_run_is_refused_by_name(keywords, named):
    with pytest.raises(ValueError, match="plant='sumo'") as refusal:
        gym.make_vec(TASK, **keywords)
    assert named in str(refusal.value)


def test_without_the_extra_the_message_names_it_and_the_twin_runs(monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"lwr-gym\[sumo\]"):
        gym.make(TASK)
    assert gym.make(TASK, plant="lwr").reset(seed=0)[1]["B"] > 0
