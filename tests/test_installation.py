"""What only a fresh process shows: imports, the compile cache and memory caps."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import lwr_gym
from lwr_gym import limits

PACKAGE = Path(lwr_gym.__file__).parent


def python(code, *arguments, cwd=None, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, cwd=cwd, env=os.environ | environment
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_second_process_compiles_nothing_and_imports_nothing_heavy():
    code = """
        import sys, gymnasium as gym, numpy as np
        from numba.core import event
        with event.install_recorder("numba:compile") as compiled:
            import lwr_gym
            flux = lwr_gym.flux.from_function(lambda u: u - u ** float(sys.argv[1]), 1.0)
            env = gym.make("LWR/Jam-v0", flux=flux, shield="predictive")
            env.reset(seed=0)
            env.step(env.action_space.sample())
        print(len(compiled.buffer), {"torch", "pandas", "matplotlib"} & set(sys.modules))
    """
    python(code, 2)
    assert python(code, 3) == "0 set()\n"


def test_a_read_only_installation_runs(tmp_path):
    """Files stand where the cache folders would go, which stops even root from writing there."""
    copy = shutil.copytree(PACKAGE, tmp_path / "lwr_gym", ignore=shutil.ignore_patterns("__pyc*"))
    for module in copy.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    blocked = str(copy / "__pycache__" / "home")
    code = """
        import gymnasium as gym, lwr_gym
        env = gym.make("LWR/Greenshields-v0")
        env.reset()
        print(lwr_gym.__file__, env.step([1.0])[4]["inflow"])
    """
    caches = {"HOME": blocked, "XDG_CACHE_HOME": blocked, "NUMBA_CACHE_DIR": ""}
    output = python(code, cwd=tmp_path, NUMBA_OPT="0", **caches)  # which compiles sooner
    assert output == f"{copy / '__init__.py'} 0.25\n"
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the size of the process from /proc")
def test_limits_refuse_before_anything_is_allocated():
    code = """
        import resource, gymnasium as gym, lwr_gym
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, used + 2**28))
        for keywords in [
            {"cells": 10**10}, {"control_interval": 1e12}, {"horizon": 1e15}, {"preview": 10**12},
            {"num_envs": 10**10}, {"num_envs": 10**6, "cells": 10**4},
            {"num_envs": 10**4, "horizon": 1e6},
        ]:
            try:
                gym.make_vec("LWR/Ramp-v0", shield="predictive", **keywords)
            except ValueError as error:
                print(all(keyword in str(error) for keyword in keywords))
    """
    assert python(code).split() == ["True"] * 7


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "road.toml").open("wb") as file:
        file.truncate(limits.MAX_SCENARIO_BYTES + 1)
    with pytest.raises(ValueError, match="limit"):
        lwr_gym.evaluate("paper", tmp_path / "road.toml")


def test_without_extras_evaluation_works_and_other_commands_name_theirs(stored_run, tmp_path):
    code = """
        import sys
        from importlib.machinery import PathFinder
        # None in sys.modules would trip SciPy, which looks there for torch.
        missing = ["torch", "stable_baselines3", "pandas", "distributed"]
        find = PathFinder.find_spec
        PathFinder.find_spec = lambda name, *more: None if name in missing else find(name, *more)
        from lwr_gym.cli import main
        sys.stderr = sys.stdout
        evaluate = ["evaluate", sys.argv[1], "--episodes", "1"]
        for arguments in [evaluate, ["train"], ["sweep"], ["calibrate", sys.argv[1] + "/run.json"]]:
            try:
                main(arguments)
            except SystemExit as stop:
                print("exit", stop.code)
    """
    evaluate, train, sweep, calibrate, _ = python(code, stored_run, cwd=tmp_path).split("exit ")
    assert "predictive" in evaluate
    assert "lwr-gym[train]" in train
    assert "lwr-gym[train]" in sweep
    assert "lwr-gym[data]" in calibrate
    assert not list(tmp_path.iterdir())


COMPILING = """
    import multiprocessing, sys
    from numba.core import event
    import lwr_gym

    def compiled(_):
        with event.install_recorder("numba:compile") as events:
            lwr_gym.flux.Greenshields()._packed
        return sum(e.is_start and e.data["dispatcher"].__name__ == "flow" for _, e in events.buffer)

    sys.stderr = sys.stdout
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_processes_on_a_cold_cache_compile_once_and_say_so_once(tmp_path):
    code = (
        COMPILING
        + "    print(sum(multiprocessing.get_context('fork').Pool(3).map(compiled, 'abc')))"
    )
    notice, count = python(code, NUMBA_CACHE_DIR=str(tmp_path)).splitlines()
    assert "compiling" in notice
    assert "once" in notice
    assert count == "1"
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)) == "0\n"


def test_without_progress_nothing_tells_of_compiling(tmp_path):
    code = """
    initial = lambda x: sys.exit(print(compiled(0)))  # which stops before the rest is compiled
    lwr_gym.evaluate("paper", initial=initial, progress=False)
    """
    assert python(COMPILING + code, NUMBA_CACHE_DIR=str(tmp_path)) == "1\n"
