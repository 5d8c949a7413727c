"""The filter as its users meet it: in front of a simulator that shares no code with it."""

import copy
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from corridor_oracles import corridor_step, margins
from evidence import least_B_unshielded
from oracles import control_step

from lwr_gym import Barrier, OnRamp, SafetyFilter, Scenario, Schedule, Sensors, Shield, Uncertainty
from lwr_gym.envs.single import LWREnv
from lwr_gym.flux import Greenshields, Triangular

FIXTURES = Path(__file__).parent.parent / "fixtures"
KINDS = ["predictive", "cbf", "clf-cbf"]


def drive(side, kind, length=1.0, time=1.0, density=1.0):
    """Full throttle at the inlet, and a shut exit. Returns densities and B/ū², free of units."""
    road = Scenario(
        flux=Greenshields(length / time, density),
        domain=(0, 2 * length),
        cells=20,
        control_interval=0.05 * time,
        horizon=time,
        side=side,
        initial=0.0,
        upstream=0.2 * density,
        downstream=0.0,
        u_star=0.3 * density,
        u_bar=0.5 * density * length**0.5,
        alpha=0.5 / time,
        beta=1 / time,
    )
    if guard := kind and SafetyFilter(road, kind, sensors=Sensors(5, error=0.01 * density)):
        guard.reset(0.1 * density, 0.3 * density)
    u, rows = np.full(20, 0.2 * density), []
    ends, controlled = np.array([road.upstream, road.downstream]), list(road.controlled)
    for _ in range(150):
        ends[controlled] = np.array([0.5, 1])[controlled] * density
        if guard:
            decision = guard.filter(ends[controlled], u.reshape(5, 4).mean(1))
            assert (decision.lower - 1e-9 * density <= u).all()
            assert (u <= decision.upper + 1e-9 * density).all()
            ends[controlled] = decision.density
        u = control_step(road, 1, u, *ends)
        rows.append([*ends / density, 1 - road.dx * (u**2).sum() / road.u_bar**2])
    return np.array(rows)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("side", ["left", "right", "both"])
def test_every_kind_guards_every_end_in_any_units(side, kind):
    plain = drive(side, kind)
    # Powers of two, so that rounding flips no verdict.
    assert drive(side, kind, 1024.0, 32.0, 0.125) == pytest.approx(plain, abs=1e-6)
    assert (plain[:, :2] != [0.5, 1]).all(axis=1).any()
    if kind == "predictive":
        assert 0 <= plain[:, -1].min() < 0.2  # safe, and not by staying shut
    assert drive(side, None)[:, -1].min() < min(0, plain[:, -1].min())


def test_the_horizon_plays_no_part():
    seconds = {"flux": Triangular(28, 0.13, 7), "domain": (0, 9000), "control_interval": 60}
    road = {"u_star": 0.02, "u_bar": 3, "initial": 0.01, "upstream": 0.0}
    assert SafetyFilter(Scenario(), **seconds, **road).filter(0.02).status == "safe"


def test_it_decides_the_same_a_trillion_steps_later():
    young = SafetyFilter("LWR/RampUncertain-v0")
    for _ in range(4):
        young.filter(0.5, [0.25] * 10)
    old = copy.deepcopy(young)
    old._now += 10**12
    for _ in range(40):
        expected, decision = young.filter(0.5), old.filter(0.5)
        assert decision.density == expected.density
        assert (decision.upper == expected.upper).all()
    assert decision.status == "corrected"


@pytest.mark.filterwarnings("ignore:The road keeps")
@pytest.mark.parametrize("source", [FIXTURES / "road-format-1.toml", "LWR/Corridor-v0"])
def test_on_a_file_and_a_corridor_it_keeps_an_env_safe(source):
    guard, env = SafetyFilter(source), LWREnv(source, action_mode="density")
    road, info, statuses = env.scenario, env.reset(seed=0)[1], set()
    for now in range(road.steps):
        reading = np.r_[env.density, info.get("queues", [])]
        forecast = env.roads.state.signals[0, :, now : now + road.preview]
        decision = guard.filter(road.action_ranges[:, 1], reading, forecast)
        info = env.step(decision.density)[4]
        statuses.add(decision.status)
        assert info["B"] >= 0
    assert statuses == {"safe", "corrected"}
    assert least_B_unshielded(env) < 0


def test_a_filter_that_can_never_open_says_so():
    for keywords in ({"u_bar": 0.95}, {"shield_margin": 0.2}):
        with pytest.warns(UserWarning, match="backup at every step"):
            guard = SafetyFilter("LWR/Exit-v0", **keywords)
        assert guard.filter(0.7, np.zeros(100), np.zeros(50)).density == 0


def test_a_masked_reading_is_a_missing_one():
    guard = SafetyFilter("LWR/Jam-v0", sensors=Sensors(2))
    masked = copy.deepcopy(guard).filter(0.3, np.ma.masked_equal([0.2, 0.0], 0.0))
    assert masked.contradiction == 0
    assert (masked.upper == guard.filter(0.3, [0.2, None]).upper).all()


def test_a_pickled_filter_goes_on_where_it_was():
    guard = SafetyFilter("LWR/Jam-v0", sensors=Sensors(5, delay=2), uncertainty=Uncertainty(0.1))
    for _ in range(3):
        guard.filter(0.4, [0.3] * 5)
    twin = pickle.loads(pickle.dumps(guard))
    assert (twin.filter(0.5, [0.3] * 5).upper == guard.filter(0.5, [0.3] * 5).upper).all()


@pytest.mark.parametrize("kind", KINDS)
def test_the_wrapper_sees_only_the_readings(kind):
    """A jam that no sensor has seen changes B, but no decision and no observation."""
    runs = []
    for jam in (0.0, 0.6):
        calm = Schedule([0], [0.0], upper_bound=0.3)
        env = Shield(gym.make("LWR/Jam-v0", downstream=calm, sensors=Sensors(positions=[-1])), kind)
        env.reset(seed=0)
        env.unwrapped.roads.truth.arrays.u[0, 60:90] += jam
        seen, *_, info = env.step([1.0])
        runs.append((seen.tolist(), info["applied"].tolist(), info["shield_status"], info["B"]))
    assert runs[0][:3] == runs[1][:3]
    assert runs[0][3] > 0 > runs[1][3]


def test_it_is_as_cautious_with_a_horizon_of_one_step():
    decisions = []
    for horizon in (0.15, 300):
        guard = SafetyFilter("LWR/Jam-v0", horizon=horizon, initial=0.2, downstream=0.95)
        decisions.append([guard.filter(0.5).density[0] for _ in range(40)])
    assert decisions[0] == decisions[1]
    assert min(decisions[0]) < 0.1


def test_a_late_forecast_above_the_bound_is_heeded():
    """Long before it comes, the road is as empty as a state that is safe under the bound."""
    ramp = OnRamp(0, Schedule([0], [0], upper_bound=0.01))
    guard = SafetyFilter("LWR/Jam-v0", initial=0.0, downstream=0.9, ramps=[ramp])
    assert copy.deepcopy(guard).filter(0.1, None, [0.01] * 200).status == "safe"
    with pytest.warns(UserWarning, match="exceeds a disturbance's upper_bound"):
        assert guard.filter(0.1, None, [0.01] * 100 + [0.2] * 100).status == "unrecoverable"


def test_a_queue_that_grows_for_ever_does_not_shut_the_inlet():
    ramp = OnRamp(0, 0.1, capacity=0.05, storage=1)
    guard = SafetyFilter("LWR/Ramp-v0", initial=0.1, ramps=[ramp])
    assert guard.filter(0.2).status == "safe"
    guard.reset(queues=[1e6])
    assert guard.filter(0.2).status == "safe"


# A step is so long that a wide meter empties a short queue, and the merge is clear by its end.
MERGE = Scenario(
    flux=Triangular(),
    domain=(0, 8),
    cells=8,
    control_interval=3.6,
    horizon=3.6,
    side=None,
    upstream=0.0,
    downstream=0.0,
    initial=0.0,
    ramps=[OnRamp(5, 0.0, metered=True)],
    u_bar=2,
    barriers=[Barrier(5, 6, u_bar=0.1)],
)
SHORT_QUEUE, LONG_QUEUE, OPEN = 0.55, 10.0, 1 / 3


def margin_after(density, cells, queue):
    u, _ = corridor_step(MERGE, 4, np.full(8, cells), np.array([queue]), 0, np.ravel(density))
    return margins(MERGE, u).min()


def test_the_vehicles_that_wait_at_a_reset_count():
    guard = SafetyFilter(MERGE)
    assert guard.filter(OPEN).status == "safe"
    guard.reset(queues=[LONG_QUEUE])
    assert 0 <= margin_after(guard.filter(OPEN).density, 0.0, LONG_QUEUE) < 0.02
    assert margin_after(OPEN, 0.0, LONG_QUEUE) < 0


def test_a_safe_proposal_passes_though_a_narrower_meter_would_not():
    guard = SafetyFilter(MERGE)
    assert guard.filter(OPEN, [0] * 8 + [LONG_QUEUE]).status == "corrected"
    assert copy.deepcopy(guard).filter(0.15, [0] * 8 + [SHORT_QUEUE]).status == "corrected"
    assert guard.filter(OPEN, [0] * 8 + [SHORT_QUEUE]).status == "safe"


def test_what_one_pair_allows_is_tried_on_those_that_allowed_more():
    """Either the density is misread and the queue is short, or the queue is misread."""
    guard = SafetyFilter(MERGE, sensors=Sensors(1, faulty=1))
    guard.reset(0.05, 0.05, [LONG_QUEUE])
    decision = guard.filter(OPEN, [0.0, SHORT_QUEUE])
    assert decision.density > 0
    assert (
        margin_after(OPEN, 0.0, LONG_QUEUE) < 0 <= margin_after(decision.density, 0.0, LONG_QUEUE)
    )
    assert margin_after(decision.density, 0.05, SHORT_QUEUE) >= 0


def test_of_a_files_schedules_only_the_bound_counts(tmp_path):
    """An env refuses the second file, whose one episode begins in a jam."""
    text = """
        format = 1
        flux = { model = "greenshields", free_flow_speed = 100, jam_density = 150 }
        road = { length = 2, cells = 20 }
        control = { target_density = 40, bound_density = 50, interval_s = 10 }
        episodes = { duration_s = 600 }
        ends = { upstream = 20, downstream = ROWS }
    """
    guards, path = [], tmp_path / "road.toml"
    for rows in ("[[0, 0], [5000, 120]]", "[[0, 120], [300, 10]]"):
        path.write_text(text.replace("ROWS", rows))
        guards.append(SafetyFilter(path))
        guards[-1].reset(0, 20)
    with pytest.raises(ValueError, match="no policy can keep"):
        LWREnv(path)
    assert np.array_equal(*(guard._guard.ceilings for guard in guards))
    first, second = ([guard.filter(75).density[0] for _ in range(30)] for guard in guards)
    assert first == second
    assert min(first) < first[0] == 75


def test_a_forecast_of_nan_is_no_forecast():
    blind, told = (SafetyFilter("LWR/Jam-v0") for _ in range(2))
    for _ in range(30):
        expected, decision = blind.filter(0.5), told.filter(0.5, forecast=[np.nan] * 60)
        assert all(np.array_equal(vars(decision)[k], value) for k, value in vars(expected).items())
    assert decision.upper[-1] > 0.8 > 0.5 > decision.lower[-1]  # a jam may be there, or not


def test_a_proposal_out_of_range_is_clipped():
    guard = SafetyFilter("LWR/Jam-v0", u_bar=2)
    assert [guard.filter(proposed).density[0] for proposed in (-3, 7)] == [0, 1]


def test_the_exit_is_eased_from_the_least_critical_density_of_any_flux():
    road = {"initial": 0.2, "upstream": 0.1, "ramps": [], "u_bar": 1.01 * 0.2 * 2**0.5}
    guard = SafetyFilter("LWR/Exit-v0", uncertainty=Uncertainty(jam_density=0.5), **road)
    decision = guard.filter(0.7)
    assert decision.status == "corrected"
    assert 0.25 < decision.density[0] < 0.5  # û and u_max of the narrowest
