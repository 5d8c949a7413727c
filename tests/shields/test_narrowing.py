import numpy as np
import pytest
from oracles import control_step

import lwr_gym
from lwr_gym import SafetyFilter, Sensors, Uncertainty
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.flux import Greenshields
from lwr_gym.shields.belief_kernel import NOW, UPPER

SENSORS = Sensors(sections=10, error=0.02, delay=1)


def reckoned_with(guard):
    """The least and the greatest (s, j) of the models that are not ruled out."""
    kept = guard._beliefs.arrays.pairs[0, NOW, UPPER, :, 0] >= 0
    models = np.array(guard.scenario.uncertainty._models)[kept]
    return models.min(axis=0), models.max(axis=0)


@pytest.mark.parametrize("shares", [(0.2, 0.1), (0.2, 0.0), (0.0, 0.1)])
def test_it_closes_in_on_the_true_flux_and_follows_when_that_changes(shares):
    spread, rng = Uncertainty(*shares, narrow=True), np.random.default_rng(0)
    guard = SafetyFilter("LWR/Exit-v0", cells=20, u_bar=2, sensors=SENSORS, uncertainty=spread)
    u, reading, shares = np.full(20, 0.65), None, np.array(shares)
    for draw in ([-0.7, 0.8], [0.8, -0.7]):
        truth = 1 + shares * draw
        road = guard.scenario.override(flux=Greenshields(*truth))
        for now in range(700):
            ramp = 0.1 * (now // 20 % 2)
            decision = guard.filter(0.5 + 0.3 * (now // 30 % 2), reading, [ramp])
            reading = u.reshape(10, 2).mean(axis=1) + rng.uniform(-0.02, 0.02, 10)
            u = control_step(road, 2, u, 0.35, decision.density[0], [ramp])
        least, most = reckoned_with(guard)
        assert ((least <= truth) & (truth <= most)).all()
        assert (most - least <= shares + 1e-9).all()  # half of the range
        assert np.abs((decision.lower + decision.upper) / 2 - u).mean() < 0.05
    for _ in range(1000):  # without readings, the evidence fades
        guard.filter(0.5)
    assert reckoned_with(guard)[0] == pytest.approx(1 - shares)
    assert reckoned_with(guard)[1] == pytest.approx(1 + shares)


def test_it_takes_the_exit_off_the_backup_and_keeps_it_safe():
    (wide, _), (narrow, bare) = (
        lwr_gym.evaluate(
            "constant:density=0.7",
            "LWR/Exit-v0",
            episodes=12,
            sensors=SENSORS,
            uncertainty=Uncertainty(0.1, 0.05, narrow=narrow),
            shield_margin=0.02,
        )
        for narrow in (False, True)
    )
    assert narrow["integral_V"] < 0.8 * wide["integral_V"]
    assert bare["min_B"] < 0 <= narrow["min_B"]


@pytest.mark.parametrize("shield", ["predictive", "cbf"])
def test_no_evidence_passes_between_roads_or_episodes(shield):
    keywords = {"sensors": SENSORS, "uncertainty": Uncertainty(0.1, 0.05, narrow=True)}
    used, fresh = (LWRVectorEnv(n, "LWR/Exit-v0", shield=shield, **keywords) for n in (2, 1))
    used.reset(seed=7)
    for _ in range(40):
        used.step([0.0, 0.0])
    used.reset(seed=0)
    fresh.reset(seed=1)
    for _ in range(40):
        assert (used.step([0.0, 0.0])[0][1] == fresh.step([0.0])[0][0]).all()


def test_narrowing_needs_a_range():
    with pytest.raises(ValueError, match="nothing to narrow"):
        Uncertainty(refine=4, narrow=True)
