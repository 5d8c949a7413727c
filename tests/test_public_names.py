"""What released programs rely on. These lists may grow; no entry may go, move or be renamed."""

import inspect
import pkgutil

import gymnasium as gym
import pytest
import typer

import lwr_gym
from lwr_gym.cli import app

KEYWORDS = (
    "flux side u_star u_bar domain cells initial upstream downstream ramps scheme control_interval "
    "horizon preview starts held_out_starts split action_mode sections noise observe_margin "
    "violation_weight shield shield_penalty alpha beta units "
    "lanes bottlenecks demand plant uncertainty objective barriers sensors shield_margin "
    "links cell_length nodes speed_limits incidents"
)
# The parameters that may be given by position, in order, and after a star the keyword-only ones.
SIGNATURES = {
    "lwr_gym:BoundaryController": "flux u_star side alpha beta",
    "lwr_gym:BoundaryController.solve": "self trace V B",
    "lwr_gym:Barrier": "start end u_bar",
    "lwr_gym:Bottleneck": "position drop",
    "lwr_gym:OffRamp": "position share",
    "lwr_gym:OnRamp": "position flow metered capacity storage min_rate",
    "lwr_gym:Incident": "position lanes start duration announced probability",
    "lwr_gym:Link": "name start end length lanes demand share metered speed_limit downstream",
    "lwr_gym:SpeedLimit": "start end lowest",
    "lwr_gym:Peak": "base level start rise hold",
    "lwr_gym:SafetyFilter": "scenario kind",
    "lwr_gym:SafetyFilter.filter": "self proposed reading forecast",
    "lwr_gym:SafetyFilter.reset": "self lower upper queues",
    "lwr_gym.safety_filter:Decision": (
        "density status lower upper contradiction contradictions suspects"
    ),
    "lwr_gym:Sensors": "sections positions error delay dropout faulty",
    "lwr_gym:Uncertainty": "speed jam_density refine",
    "lwr_gym:Pulses": "level on off base delay",
    "lwr_gym:Scenario": f"* {KEYWORDS}",
    "lwr_gym:Scenario.override": "self",
    "lwr_gym:Schedule": "times values upper_bound",
    "lwr_gym:Shield": "env kind penalty",
    "lwr_gym:tune": "policy env * episodes progress",
    "lwr_gym:Units": "length time",
    "lwr_gym:Wave": "mean amplitude phase wavelength",
    "lwr_gym:evaluate": "policies env * episodes seed against plot plot_speed plot_links progress",
    "lwr_gym:certify": "policy env * risk confidence margins episodes seed threads progress",
    "lwr_gym.evaluation.certificate:Certificate": (
        "margin episodes unsafe risk_bound risk confidence scores trials notes"
    ),
    "lwr_gym:rollout": "policy env * episodes seed record plot plot_speed plot_links progress",
    "lwr_gym:lower_bound": "env * episodes seed progress",
    "lwr_gym:import_sumo": "network * capacity cell_length",
    "lwr_gym.importing.result:Imported.plot": "self path",
    "lwr_gym.importing.result:Imported.summary": "self",
    "lwr_gym.importing.result:Imported.write_road": "self path force",
    "lwr_gym:load_policy": "name_or_run_folder env",
    "lwr_gym:resume": "run_folder * progress",
    "lwr_gym:train": "env * algo steps seed out hyperparameters progress",
    "lwr_gym.flux:Flux.convexity_intervals": "self u_star",
    "lwr_gym.flux:Greenberg": "epsilon u_max speed",
    "lwr_gym.flux:Greenshields": "free_flow_speed u_max",
    "lwr_gym.flux:Newell": "free_flow_speed u_max wave_speed",
    "lwr_gym.flux:Polynomial": "coefficients u_max",
    "lwr_gym.flux:Triangular": "free_flow_speed u_max wave_speed",
    "lwr_gym.flux:from_function": "f u_max",
    "lwr_gym.multi_agent:parallel_env": "env * reach",
    "lwr_gym.sb3:Grouped": "venv size hold",
    "lwr_gym.sb3:LWRVecEnv": "env num_envs render_mode * threads",
    "lwr_gym.differentiable:DifferentiableEnv": "env num_envs",
    "lwr_gym.differentiable:DifferentiableEnv.reset": "self * seed",
    "lwr_gym.differentiable:DifferentiableEnv.step": "self state action",
    "lwr_gym.differentiable:State": "density queues observation objective margin reward step",
    "lwr_gym.data:calibrate": "* flux fit direction corridor refine drop progress",
    "lwr_gym.data:Calibration.plot": "self path",
    "lwr_gym.data:Calibration.summary": "self",
    "lwr_gym.data:Calibration.write_road": "self path length_unit force",
    "lwr_gym.data.options:Options": (  # the other keywords of calibrate
        "* time date flow speed density position lane flow_unit speed_unit density_unit "
        "position_unit time_unit where stations dates decimal encoding sheet "
        "occupancy vehicle_length lanes ignore separator"
    ),
}
FLAGS = {
    "train": "env algo steps seed shield out set hyper resume json",
    "evaluate": (
        "env episodes seed shield set csv plot json against per-episode threads tune plot-speed"
        " plot-link"
    ),
    "show": "set plot episodes all",
    "tune": "env episodes shield set json",
    "certify": "env risk confidence margins episodes seed shield set threads json",
    "sweep": "env algo shield seed steps out set hyper workers scheduler json",
    "import": "out plot force capacity cell-length json",
    "calibrate": (
        "flux fit out out-unit force plot json time date flow speed density position lane where "
        "station direction flow-unit speed-unit density-unit position-unit time-unit dates decimal "
        "encoding sheet occupancy vehicle-length lanes ignore separator corridor refine drop"
    ),
}
POLICY_OPTIONS = {
    "trained": {},
    "paper": {"alpha": 1, "beta": 2, "tuned": True},
    "constant": {"density": 0.2},
    "random": {"seed": 1},
    "open": {},
    "alinea": {"kp": 0.1, "ki": 0.1, "setpoint": 0.3, "position": 0.0},
    "mpc": {"lookahead": 3, "iterations": 1, "penalty": 10.0},
}
INFO = "V B cost inflow outflow ramp_inflow turned_away proposed applied intervened shield_status"
SCORES = (
    "policy shield integral_V final_V min_B violating_steps violating_episodes intervention_rate "
    "throughput return seconds_per_decision unrecoverable_episodes action_change integral_V_low "
    "integral_V_high return_low return_high notes"
)
# The observation's size, and the return of seed 0 under action 0.2. To change one, add a new -vN.
TASKS = {
    "LWR/Greenshields-v0": (101, -1660.597139),
    "LWR/Sextic-v0": (101, -6397.766503),
    "LWR/Greenberg-v0": (101, -1645.611355),
    "LWR/Ramp-v0": (51, -895.296982),
    "LWR/Jam-v0": (51, -285.201536),
    "LWR/Exit-v0": (51, -419.192476),
    "LWR/RampUncertain-v0": (51, -928.226354),
    "LWR/JamUncertain-v0": (51, -93.888181),
    "LWR/Corridor-v0": (29, -703.142687),
    "LWR/Merge-v0": (17, -101.190275),
    "LWR/Beltway-v0": (33, -161.782136),
    "LWR/Interchange-v0": (41, -248.174605),
    "LWR/SumoJam-v0": (41, -177.184245),  # its twin: SUMO's numbers move with its version
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    pytest.importorskip(name.partition(":")[0], exc_type=ImportError)
    parameters = inspect.signature(pkgutil.resolve_name(name)).parameters
    positional, _, by_keyword = (part.split() for part in SIGNATURES[name].partition("*"))
    assert list(parameters)[: len(positional)] == positional
    assert set(by_keyword) <= set(parameters)


def test_every_export_is_pinned():
    pinned = {name.partition(":")[2].partition(".")[0] for name in SIGNATURES}
    assert {*lwr_gym.__all__, *lwr_gym.flux.__all__} - pinned == {"flux"}


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command):
    options = typer.main.get_command(app).commands[command].params
    offered = {name for option in options for name in option.opts}
    assert {f"--{flag}" for flag in FLAGS[command].split()} <= offered


@pytest.mark.parametrize("env_id", TASKS)
def test_a_released_task_stays_as_it_is(env_id):
    env = gym.make(env_id, plant="lwr")
    observation, _ = env.reset(seed=0)
    steps = [
        env.step([0.2] * env.action_space.shape[0]) for _ in range(env.unwrapped.scenario.steps)
    ]
    assert (len(observation), sum(step[1] for step in steps)) == pytest.approx(TASKS[env_id])
    assert set(INFO.split()) <= set(steps[-1][4])


def test_every_env_id_is_pinned():
    assert {name for name in gym.registry if name.startswith("LWR/")} == {*TASKS, "LWR/Road-v0"}


@pytest.mark.parametrize("name", POLICY_OPTIONS)
def test_policy_options(name):
    env = gym.make("LWR/Ramp-v0")
    policy = lwr_gym.load_policy(name, env, **POLICY_OPTIONS[name])
    assert policy.predict(env.reset(seed=0)[0], deterministic=True)[0] in env.action_space


def test_score_keys():
    assert set(SCORES.split()) <= set(lwr_gym.evaluate("constant", episodes=1)[0])
