import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

from rule_oracles import under

from lwr_gym.envs.tasks import make_scenario
from lwr_gym.training.gradient import GradientLearner
from lwr_gym.training.request import describe_run

CORRIDOR = under(make_scenario("LWR/Corridor-v0"), max_wait=4 / 60)


@pytest.mark.parametrize(("widening", "shield"), [(1, None), (3, "forecast")])
def test_an_agent_is_not_trained_behind_a_shield_that_the_rules_leave_stuck(widening, shield):
    bound = {"u_bar": widening * CORRIDOR.u_bar}
    with pytest.warns(UserWarning, match="predictive shield cannot keep this bound"):
        road = describe_run(CORRIDOR, None, None, 0, {}, bound).scenario
    assert (road.shield, [kind for kind, _ in road.remarks]) == (shield, ["other_shield"])
    asked = describe_run(CORRIDOR, None, None, 0, {}, bound | {"shield": "predictive"})
    assert asked.scenario.shield == "predictive"


def test_the_predictive_shield_stays_where_it_can_keep_the_bound():
    road = CORRIDOR.override(demand=2000)
    assert describe_run(road, None, None, 0, {}, {}).scenario.shield == "predictive"


def test_limits_on_the_queues_make_gradients_without_caution_the_default():
    runs = [
        describe_run(road, None, None, 0, {}, {"shield": None})
        for road in (CORRIDOR, under(CORRIDOR, max_wait=None, max_rate=900))
    ]
    assert [(run.algo, run.hyperparameters["caution"]) for run in runs] == [("apg", 0), ("ppo", 5)]


def test_an_overruled_meter_on_a_free_road_has_no_gradient_but_a_way_out():
    road = under(CORRIDOR, max_queue=1, flow=900.0).override(demand=500, horizon=0.2)

    def by_actions(tightening):
        settings = {"num_envs": 1, "layers": [4], "first_action": -0.9, "tightening": tightening}
        learner = GradientLearner(describe_run(road, "apg", 1, 0, settings, {"shield": None}))
        learner.play([np.random.default_rng(0)])
        learner.walk_back()
        return learner.network.gradients()[-1][-1]

    assert not by_actions(0).any()
    assert (by_actions(1e-30) < 0).all()
