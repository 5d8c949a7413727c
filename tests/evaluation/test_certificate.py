import json
import math
import os
import random
import signal
import subprocess
import sys
import time
from dataclasses import replace
from functools import cache
from itertools import product

import gymnasium as gym
import numpy as np
import psutil
import pytest
from scipy.stats import binom

import lwr_gym
from lwr_gym import Schedule, Sensors, Uncertainty, certify
from lwr_gym.evaluation import certificate
from lwr_gym.evaluation.certificate import FIRST_SEED, risk_bound
from lwr_gym.evaluation.playing.workers import globals_kept
from lwr_gym.policies.simple import Constant, Random

# A coarse Jam whose plant is not the shield's model, so that it needs a margin.
SMALL = {
    "cells": 20,
    "horizon": 15.0,
    "sensors": Sensors(sections=5),
    "uncertainty": Uncertainty(refine=4),
}
FULL = "constant:density=0.5"
QUICK = {"risk": 0.05, "confidence": 0.9, "margins": [0.3, 0.1, 0.0], "threads": 1}


def uniform(seed):
    return np.random.default_rng(seed).random()


def unsafe_below_a_third(margin, seed):
    return margin - uniform(seed) / 3


def timeless(found):
    return replace(found, scores=found.scores | {"seconds_per_decision": 0})


@pytest.mark.parametrize(("unsafe", "episodes"), [(0, 299), (1, 473), (7, 50), (49, 50)])
def test_the_bound_leaves_the_outcome_the_stated_chance(unsafe, episodes):
    assert binom.cdf(unsafe, episodes, risk_bound(unsafe, episodes, 0.95)) == pytest.approx(0.05)


@pytest.mark.parametrize("episodes", [None, 60])
def test_it_is_wrong_no_more_often_than_its_confidence_allows(episodes, monkeypatch):
    """Every margin is just too risky, which is the worst case. The exact chance is the oracle."""
    monkeypatch.setattr(certificate, "seed_globals", lambda seed: None)  # slow, and of no use here
    draws, repeats = np.random.default_rng(0).random(1000 * 200), 1000
    asked = {"risk": 0.1, "confidence": 0.8, "margins": [3, 2, 1], "episodes": episodes}
    wrong = sum(
        certify(lambda _, seed: draws[seed] - 0.101, **asked, seed=200 * n, threads=1).margin
        is not None
        for n in range(repeats)
    )
    chances = binom.cdf(range(10), episodes or 16, 0.101)
    chance = max(chances[binom.cdf(range(10), episodes or 16, 0.1) <= 0.2])
    assert 0.1 < chance < 0.2
    assert abs(wrong / repeats - chance) < 3 * math.sqrt(chance * (1 - chance) / repeats)


def with_unsafe(counts, episodes, **asked):
    """The certificate if the last `counts[i]` episodes at the i-th margin are just unsafe."""

    def least_B(margin, seed):
        return -5e-324 if seed % episodes >= episodes - counts[seed // episodes] else 0.0

    margins = range(len(counts))
    return certify(least_B, margins=margins, episodes=episodes, seed=0, threads=1, **asked)


@pytest.mark.parametrize("margins", [1, 2, 3])
def test_the_risk_bound_holds_although_the_margin_was_selected(margins):
    """Every outcome is played, and weighted by its exact chance under a grid of true risks."""
    episodes, failing = 40, 4  # at a risk of 0.2, the fewest unsafe episodes that fail
    assert binom.cdf(failing - 1, episodes, 0.2) < 0.05 < binom.cdf(failing, episodes, 0.2)
    edges = [risk_bound(n, episodes, 0.95) + 1e-9 for n in range(failing)]  # the worst cases
    risks = np.array(list(product([0, 0.03, *edges, 0.2001, 0.5], repeat=margins)))
    below = np.zeros(len(risks))
    for counts in product(range(failing + 1), repeat=margins):
        found = with_unsafe(counts, episodes, risk=0.2)
        if found.margin is not None:
            rung, n = margins - 1 - int(found.margin), np.array(counts)
            each = binom.pmf(n, episodes, risks) + (n == failing) * binom.sf(n, episodes, risks)
            below += each.prod(axis=1) * (found.risk_bound < risks[:, rung])
            assert (found.unsafe, found.risk_bound <= 0.2) == (counts[rung], True)
    assert 0.0499 < below.max() <= 0.05


def test_only_the_last_margin_is_judged_by_its_own_count():
    assert with_unsafe([0, 5], 1000).risk_bound == pytest.approx(0.00913, abs=1e-5)  # as for 4
    assert with_unsafe([4, 0], 1000).risk_bound == pytest.approx(1 - 0.05 ** (1 / 1000))


def draw(source):
    if source == "torch":
        return pytest.importorskip("torch").rand(1, dtype=float).item()
    return random.random() if source == "random" else np.random.random()  # noqa: NPY002


@pytest.mark.parametrize("source", ["numpy", "random", "torch"])
@pytest.mark.filterwarnings("error:certify is using one core")
def test_global_generators_follow_the_seed_and_are_put_back(source, tmp_path):
    def simulator(margin, seed):
        (tmp_path / f"{os.getpid()}.{seed}").write_text(repr(draw(source)))
        return 1 / (margin - 1)

    def drawn(**keywords):
        certify(simulator, margins=[2], risk=0.1, **keywords)
        files = sorted(tmp_path.iterdir(), key=lambda file: file.suffix)
        return [(float(file.read_text()), file.unlink())[0] for file in files]

    draw(source)
    with globals_kept():
        expected = draw(source)
    alone = drawn(threads=1)
    assert len(set(alone)) == 29
    assert drawn(threads=2) == alone
    assert drawn(threads=1, seed=FIRST_SEED + 1)[:-1] == alone[1:]
    with pytest.raises(ValueError, match="ZeroDivisionError"):
        certify(simulator, margins=[1], threads=1)
    assert draw(source) == expected


def test_no_two_generators_share_a_stream():
    draws = []

    def simulator(margin, seed):
        own = uniform(seed), random.Random(seed).random(), np.random.RandomState(seed).random()
        draws.extend([*own, draw("numpy"), draw("random")])
        return 1.0

    certify(simulator, margins=[0], risk=0.1, threads=1)
    assert len(set(draws)) == len(draws) == 5 * 29


class Listed:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed).random(1000).tolist().pop


@pytest.mark.parametrize("made_by_the_worker", [False, True])
@pytest.mark.parametrize("kind", [np.random.default_rng, random.Random, Listed])
def test_a_generator_that_runs_on_is_not_copied_to_workers(kind, made_by_the_worker):
    def found(threads):
        generator = cache(lambda: kind(0))
        if not made_by_the_worker:
            generator()
        return certify(lambda m, s: m - generator().random(), risk=0.2, threads=threads)

    with pytest.warns(UserWarning, match="using one core"):
        assert found(2) == found(1)


def test_a_policy_that_samples_its_space_is_not_copied_to_workers():
    def found(threads):
        space = gym.spaces.Box(-1, 1, seed=0)
        asked = QUICK | {"threads": threads, "cells": 4, "horizon": 0.3}
        return timeless(certify(lambda _: space.sample(), "LWR/Jam-v0", **asked))

    with pytest.warns(UserWarning, match="using one core"):
        assert found(2) == found(1)


def test_a_users_code_stays_in_this_process_unless_they_ask_for_threads(monkeypatch):
    monkeypatch.setattr(certificate, "cores", lambda: 2)
    calls, act = [], Constant._act
    monkeypatch.setattr(Constant, "_act", lambda *given: calls.append(0) or act(*given))
    road = {"cells": 4, "horizon": 0.15}

    def calls_here(policy, env=None, **keywords):
        calls.clear()
        found = certify(policy, env, margins=[0], risk=0.1, **keywords)
        return len(calls), "no generator of yours" in found.notes[0]["text"]

    def wrapped(**keywords):
        return gym.wrappers.ClipAction(gym.make("LWR/Jam-v0", **road, **keywords))

    assert calls_here(lambda margin, seed: calls.append(0) or 1.0) == (29, True)
    assert calls_here(lambda margin, seed: calls.append(0) or 1.0, threads=2) == (0, True)
    assert calls_here(lambda seen: calls.append(0) or 0.0, "LWR/Jam-v0", **road) == (29, True)
    assert calls_here("constant", wrapped) == (29, True)
    assert calls_here("constant", "LWR/Jam-v0", **road) == (0, False)


def test_a_policy_that_draws_has_other_draws_in_every_batch(monkeypatch):
    asked = {"margins": [0.0], "risk": 0.04, "threads": 1, "cells": 4, "horizon": 0.15}
    actions, act = [], Random._act
    monkeypatch.setattr(Random, "_act", lambda *a: actions.append(act(*a)) or actions[-1])
    loaded = lwr_gym.load_policy("random", gym.make("LWR/Jam-v0", cells=4))
    own = lambda _: actions.append(np.array([[draw("numpy")]])) or 0.0  # noqa: E731
    made = lambda env: lwr_gym.load_policy("random", env)  # noqa: E731
    for policy in ("random", "random:seed=3", loaded, own, made):
        actions.clear()
        assert certify(policy, "LWR/Jam-v0", **asked).episodes == 74
        assert len(np.unique(np.concatenate(actions))) == 74
        assert np.float32(2 * uniform(FIRST_SEED) - 1) not in np.concatenate(actions)


def test_the_workers_of_evaluate_do_not_draw_alike(monkeypatch):
    def drawing(self, observations):
        return np.array([[draw("numpy")] for _ in observations])

    monkeypatch.setattr(Constant, "_act", drawing)
    for policy in ("constant", lambda _: draw("numpy")):
        played = lwr_gym.rollout(policy, episodes=4, threads=2, record=True, horizon=0.15)
        assert len(np.unique(played.traces["action"])) == 4


def test_margins_are_tried_from_large_to_small_on_fresh_seeds_until_one_fails():
    calls = []

    def simulator(margin, seed):
        calls.append((margin, seed))
        return -1.0 if margin == 0.3 and len(calls) % 299 == 10 else margin  # 0.2 would pass

    found = certify(simulator, margins=[0.2, 0.5, 0.3, 0.4, 0.5], threads=1)
    assert (found.margin, found.episodes, found.unsafe) == (0.4, 299, 0)
    assert found.risk_bound == pytest.approx(1 - 0.05 ** (1 / 299))
    assert [margin for margin, _ in calls] == [0.5] * 299 + [0.4] * 299 + [0.3] * 10
    assert [seed for _, seed in calls] == list(range(FIRST_SEED, FIRST_SEED + 608))


def test_a_simulator_reports_its_worst_episode_and_is_told_if_all_are_alike():
    varied = certify(lambda margin, seed: abs(seed - 7), margins=[0], risk=0.1, seed=0, threads=1)
    alike = certify(lambda margin, seed: 1.0, margins=[0], risk=0.1, threads=1)
    assert varied.scores == {"min_B": 0}
    assert [note["kind"] for note in varied.notes] == ["covers", "does_not_cover"]
    assert "All 29 episodes gave the same least B" in alike.notes[-1]["text"]


def test_a_recorded_road_is_certified_on_its_held_out_starts():
    road = {"cells": 4, "horizon": 0.15, "initial": "ends", "held_out_starts": [9]}
    road |= {"downstream": Schedule([0, 9], [0.1, 1.0])}  # which is unsafe from the start
    assert certify(FULL, "LWR/Jam-v0", **QUICK, **road).margin is None
    assert certify(FULL, "LWR/Jam-v0", **QUICK, **road, split="train").margin == 0


def test_every_episode_of_a_batch_counts():
    """Some of these episodes begin too full to be saved."""
    road = {"cells": 4, "horizon": 0.15, "u_bar": 0.42, "shield_margin": 0.0}
    least = lwr_gym.rollout(FULL, "LWR/Jam-v0", episodes=70, **road).scores["min_B"]
    del road["shield_margin"]
    found = certify(FULL, "LWR/Jam-v0", margins=[0], risk=0.9, episodes=70, seed=0, **road)
    assert (found.trials[0]["episodes"], found.unsafe) == (70, (least < 0).sum())
    assert found.unsafe > 3


def test_the_certified_episodes_are_those_of_rollout():
    found = certify(FULL, "LWR/Jam-v0", **QUICK, **SMALL)
    assert [trial["passed"] for trial in found.trials] == [True, True, False]
    played = []
    for trial in found.trials:
        seeds = {"seed": trial["first_seed"], "episodes": trial["episodes"]}
        margin = trial["margin"]
        played.append(lwr_gym.rollout(FULL, "LWR/Jam-v0", **seeds, shield_margin=margin, **SMALL))
        assert (played[-1].scores["min_B"] < 0).sum() == trial["unsafe"]
    assert found.scores["integral_V"] == played[1].summary()["integral_V"]
    assert [note["kind"] for note in found.notes][:3] == ["covers", "does_not_cover", "episodes"]


@pytest.mark.parametrize("policy", [FULL, "random", lambda observation: 1.0])
def test_threads_change_no_result(policy):
    one, three = (certify(policy, "LWR/Jam-v0", **QUICK | {"threads": n}, **SMALL) for n in (1, 3))
    assert timeless(one) == timeless(three)


def test_a_simulator_with_global_state_runs_on_several_cores():
    def simulator(margin, seed):
        np.random.seed(seed)  # noqa: NPY002
        time.sleep(1e-4)  # a thread would now lose its seed to another
        return margin - np.random.random() / 3  # noqa: NPY002

    before = psutil.Process().children()
    assert certify(simulator, risk=0.1, threads=1) == certify(simulator, risk=0.1, threads=3)
    assert psutil.Process().children() == before


def test_a_wrapped_env_must_take_the_margin():
    def make(**keywords):
        return gym.wrappers.ClipAction(gym.make("LWR/Jam-v0", **SMALL, **keywords))

    plain = certify(FULL, "LWR/Jam-v0", **QUICK, **SMALL)
    wrapped = certify(lambda _: 1.0, make, **QUICK)
    assert (wrapped.margin, wrapped.scores["min_B"]) == (plain.margin, plain.scores["min_B"])
    with pytest.raises(TypeError, match="must set shield_margin"):
        certify(FULL, lambda: make(), **QUICK)
    with pytest.raises(ValueError, match="env ignores shield_margin"):
        certify(FULL, lambda **_: make(), **QUICK)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda margin, seed: math.nan, "must return the least B"),
        (lambda margin, seed: False, "must return the least B"),
        (lambda margin, seed: 1 / (seed - FIRST_SEED - 3) ** 2, r"0\.9, 1000000003\) raised Zero"),
    ],
)
def test_a_broken_simulator_is_never_safe(simulator, message, threads):
    with pytest.raises((TypeError, ValueError), match=message):
        certify(simulator, threads=threads)


def test_a_simulator_that_crashes_its_process_is_reported():
    with pytest.raises(ChildProcessError, match="exit code 7"):
        certify(lambda margin, seed: os._exit(7), threads=2)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"risk": 5}, "5% is 0.05"),
        ({"confidence": 1}, "confidence must lie between"),
        ({"risk": 1e-300}, "above the limit"),
        ({"episodes": 298}, "at least 299"),
        ({"margins": []}, "at least one"),
        ({"margins": [2]}, "margins"),
        ({"shield": None}, "needs a shield"),
        ({"shield_margin": 0.1}, "finds shield_margin"),
        ({"policy": unsafe_below_a_third, "env": "LWR/Jam-v0"}, "env would have no effect"),
    ],
)
def test_bad_requests_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        certify(**{"policy": "constant"} | keywords)


def test_the_command(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "own_plant.py").write_text("def least_B(margin, seed):\n    return margin - 0.25\n")
    done = cli("certify", "own_plant:least_B", "--json")
    found = json.loads(done.out)
    assert (done.code, found["margin"], found["episodes"], found["unsafe"]) == (0, 0.3, 299, 0)
    assert found["risk_bound"] < 0.01
    assert found["scores"] == {"min_B": pytest.approx(0.05)}
    text = cli("certify", "constant", "--margins", "0", "--risk", 0.2, "--set", "cells=20").out
    assert all(words in text for words in ("shield_margin=0.", "It covers", "It does not cover"))

    failed = cli("certify", "own_plant:least_B", "--margins", "0.2,0.1")
    assert (failed.code, "No margin can be certified" in failed.out) == (1, True)
    failed = cli("certify", "own_plant:least_B", "--margins", "0.2", "--json")
    assert (failed.code, json.loads(failed.out)["margin"]) == (1, None)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_no_worker_outlives_the_program(stop):
    code = "import os, signal, time, lwr_gym\n"
    code += "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # a shell may ignore it
    code += "lwr_gym.certify(lambda m, s: (os.write(1, b'.'), time.sleep(600)), threads=2)"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as program:
        assert program.stdout.read(2) == b".."
        program.send_signal(stop)
        program.communicate(timeout=300)  # the workers hold these pipes for as long as they live
    assert program.returncode == -stop


def test_a_simulator_with_its_parameters_swapped_is_refused():
    with pytest.raises(ValueError, match="Swap its parameters"):
        certify(lambda seed, margin: margin - 5, margins=[0.1], risk=0.1, threads=1)
