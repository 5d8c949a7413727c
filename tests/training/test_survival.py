"""Real processes, really killed."""

import json
import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

pytest.importorskip("stable_baselines3")

import psutil
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lwr_gym
from lwr_gym.cli import main
from lwr_gym.stored.run_folder import CHECKPOINT, POLICY, RESULT, RunFolder

OPTIONS = ["--steps", "16000", "--set", "cells=10", "--set", "horizon=3"]
OPTIONS += ["--hyper", "num_envs=8", "--hyper", "n_epochs=1"]


def start(*arguments, limit=None):
    def prepare():
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # a background shell may have it ignored
        cap_files(limit)

    command = [sys.executable, "-m", "lwr_gym", *map(str, arguments)]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=prepare)


def cap_files(limit):
    if limit:
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))


class Forked:
    """As `start`, in a copy of this process, which has torch imported already."""

    def __init__(self, *arguments, limit=None):
        def command():
            sys.stderr = self._errors.open("w", buffering=1, encoding="utf-8")
            threading.excepthook = threading.__excepthook__  # pytest's would hide a traceback
            cap_files(limit)
            main([*map(str, arguments)])

        self._errors = Path("errors.txt")
        self._process = multiprocessing.get_context("fork").Process(target=command, daemon=True)
        self._process.start()

    def poll(self):
        return self._process.exitcode

    def send_signal(self, number):
        os.kill(self._process.pid, number)

    def communicate(self, timeout=None):
        self._process.join(timeout)
        assert self.poll() is not None
        return None, self._errors.read_text(encoding="utf-8")


def a_fork_can_train():
    """Some builds of torch start threads for autograd, and then refuse it in a fork."""
    if sys.platform != "linux":
        return False
    probe = multiprocessing.get_context("fork").Process(
        target=lambda: torch.ones((), requires_grad=True).backward()
    )
    probe.start()
    probe.join()
    return probe.exitcode == 0


def wait_for_a_new_checkpoint(process, folder):
    def stamp():
        return folder.has(POLICY) and (folder.path / CHECKPOINT).stat().st_mtime_ns

    old, deadline = stamp(), time.monotonic() + 240
    while stamp() == old:
        assert process.poll() is None, process.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.005)


def curve(folder):
    rounds = json.loads((folder / RESULT).read_text())["rounds"]
    return [(past["step"], past["training"], past["validation"]["return"]) for past in rounds]


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_run_survives_every_signal_and_a_full_disk(tmp_path, cli):
    assert cli("train", *OPTIONS, "--out", "unbroken").code == 0
    folder = RunFolder(tmp_path / "broken")
    start_again = Forked if a_fork_can_train() else start
    launch, arguments = start, OPTIONS
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
        process = launch("train", *arguments, "--out", folder.path)
        wait_for_a_new_checkpoint(process, folder)
        process.send_signal(number)
        message = process.communicate(timeout=120)[1]
        assert process.poll() != 0
        assert "Traceback" not in message
        assert ("--resume" in message) == (number != signal.SIGKILL)
        assert lwr_gym.evaluate(folder.path, episodes=1)[0]["integral_V"] > 0
        launch, arguments = start_again, ["--resume"]

    # A cap on file size fails a write part-way, as a full disk does.
    before = (folder.path / CHECKPOINT).read_bytes()
    process = start_again("train", "--resume", folder.path, limit=len(before) // 2)
    message = process.communicate(timeout=240)[1]
    assert process.poll() == 1
    assert "cannot write" in message
    assert "Traceback" not in message
    assert (folder.path / CHECKPOINT).read_bytes() == before

    assert cli("train", "--resume", folder.path).code == 0
    assert curve(folder.path) == curve(tmp_path / "unbroken")
    assert not list(folder.path.rglob(".*"))
    logged = EventAccumulator(str(folder.path / "tensorboard")).Reload().Scalars("training/V")
    assert [event.step for event in logged] == [step for step, *_ in curve(folder.path)]


@pytest.mark.usefixtures("sweep_in_process")  # to go on; what is killed has real workers
def test_a_killed_sweep_takes_its_workers_along_and_goes_on(tmp_path, cli):
    arguments = ["sweep", *OPTIONS, "--out", tmp_path / "sweep"]
    folder = RunFolder(tmp_path / "sweep" / "ramp-ppo-predictive-0")
    process = start(*arguments)
    wait_for_a_new_checkpoint(process, folder)
    workers = psutil.Process(process.pid).children()
    process.kill()
    process.communicate()
    deadline = time.monotonic() + 30
    while any(alive(worker) for worker in workers):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert workers
    assert not folder.has(RESULT)
    assert cli(*arguments).code == 0
    assert curve(folder.path)[-1][0] == 16000


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
