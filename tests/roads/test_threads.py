import multiprocessing
import threading

import gymnasium as gym
import numpy as np
import pytest

from lwr_gym.threads import side_by_side


def outcomes(env_id, threads):
    """Everything that 7 roads return over an episode's end."""
    horizon = 12 * gym.make(env_id).unwrapped.scenario.control_interval
    env = gym.make_vec(env_id, 7, shield="predictive", threads=threads, horizon=horizon)
    found = [env.reset(seed=3)[0]]
    env.action_space.seed(0)
    for _ in range(20):
        *arrays, info = env.step(np.maximum(env.action_space.sample(), env.action_space.sample()))
        found += [*arrays, *info.values()]
    return [array.tolist() for array in found]


@pytest.mark.parametrize("env_id", ["LWR/Exit-v0", "LWR/JamUncertain-v0", "LWR/Corridor-v0"])
def test_threads_change_no_result(env_id):
    assert outcomes(env_id, 3) == outcomes(env_id, 1) == outcomes(env_id, 50)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_threads_work_in_the_child_of_a_process_that_has_used_them():
    expected = outcomes("LWR/Ramp-v0", 2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(outcomes, ("LWR/Ramp-v0", 2)).get(timeout=300) == expected


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")  # of other tests' threads
def test_idle_threads_end_before_a_fork_and_new_ones_serve_after_it():
    meeting = threading.Barrier(3, timeout=60)

    def meet():
        meeting.wait()
        return threading.current_thread()

    _, *helpers = side_by_side([meet] * 3)
    child = multiprocessing.get_context("fork").Process()
    child.start()
    child.join()
    assert not any(thread.is_alive() for thread in helpers)
    assert len(set(side_by_side([meet] * 3))) == 3


def test_threads_leave_torch_alone():
    torch = pytest.importorskip("torch")
    before = torch.get_num_threads()
    try:
        torch.set_num_threads(2)
        outcomes("LWR/Ramp-v0", 3)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


def test_calls_run_at_once_and_an_error_reaches_the_caller():
    meeting = threading.Barrier(3, timeout=60)
    assert sorted(side_by_side([meeting.wait] * 3)) == [0, 1, 2]
    with pytest.raises(ZeroDivisionError):
        side_by_side([lambda: 1, lambda: 1 / 0])


def test_bad_threads_are_refused_by_name():
    with pytest.raises(ValueError, match="threads"):
        gym.make_vec("LWR/Ramp-v0", 2, threads=0)
