"""What released programs rely on. These lists may grow; no entry may go, move or be renamed."""

import inspect
import pkgutil
from pathlib import Path

import gymnasium as gym
import pytest
import typer

import lwr_gym
from lwr_gym.cli import app
from lwr_gym.training.request import DEFAULTS

ROOT = Path(__file__).parents[1]
KEYWORDS = (
    "flux side u_star u_bar domain cells initial upstream downstream ramps scheme control_interval "
    "horizon preview starts held_out_starts split action_mode sections noise observe_margin "
    "violation_weight shield shield_penalty alpha beta units "
    "lanes bottlenecks demand plant uncertainty objective barriers sensors shield_margin "
    "links cell_length nodes speed_limits incidents truth observe_readings default_shield drivers"
    " reward observation"
)
# The parameters that may be given by position, in order, and after a star the keyword-only ones.
SIGNATURES = {
    "lwr_gym:BoundaryController": "flux u_star side alpha beta",
    "lwr_gym:BoundaryController.solve": "self trace V B",
    "lwr_gym:Barrier": "start end u_bar",
    "lwr_gym:Bottleneck": "position drop reach",
    "lwr_gym:OffRamp": "position share",
    "lwr_gym:OnRamp": "position flow metered capacity storage min_rate max_rate max_wait max_queue",
    "lwr_gym:Incident": "position lanes start duration announced probability",
    "lwr_gym:Milepost": "position reads falling unit",
    "lwr_gym:Link": "name start end length lanes demand share metered speed_limit downstream",
    "lwr_gym:SpeedLimit": "start end lowest",
    "lwr_gym:Peak": "base level start rise hold",
    "lwr_gym:SafetyFilter": "scenario kind",
    "lwr_gym:SafetyFilter.filter": "self proposed reading forecast",
    "lwr_gym:SafetyFilter.reset": "self lower upper queues",
    "lwr_gym.safety_filter:Decision": (
        "density status lower upper contradiction contradictions suspects rates"
    ),
    "lwr_gym:Sensors": "sections positions error delay dropout faulty",
    "lwr_gym:Uncertainty": "speed jam_density refine narrow drop capacity",
    "lwr_gym:Pulses": "level on off base delay",
    "lwr_gym:Scenario": f"* {KEYWORDS}",
    "lwr_gym:Scenario.override": "self * period",
    "lwr_gym:Scenario.clock_at": "self time",
    "lwr_gym:Schedule": "times values upper_bound",
    "lwr_gym:Shield": "env kind penalty",
    "lwr_gym:tune": "policy env * episodes progress robust",
    "lwr_gym:Units": "length time",
    "lwr_gym:Wave": "mean amplitude phase wavelength",
    "lwr_gym:evaluate": (
        "policies env * episodes seed against plot plot_speed plot_links progress threads tune"
        " report"
    ),
    "lwr_gym.evaluation.reports.evaluation:Evaluation.by_ramp": "self",
    "lwr_gym.evaluation.reports.evaluation:Evaluation.plot": "self path",
    "lwr_gym.evaluation.reports.evaluation:Evaluation.to_pandas": "self",
    "lwr_gym:stress": (
        "policies env * episodes seed sumo sumo_episodes plot report progress threads tune"
    ),
    "lwr_gym.evaluation.reports.stress:Stress.plot": "self path",
    "lwr_gym.evaluation.reports.stress:Stress.to_pandas": "self",
    "lwr_gym:benchmark": "policies suite * episodes progress threads",
    "lwr_gym.evaluation.reports.benchmark:Benchmark.plot": "self path * task",
    "lwr_gym.evaluation.reports.benchmark:Benchmark.to_latex": "self path",
    "lwr_gym.evaluation.reports.benchmark:Benchmark.to_markdown": "self path",
    "lwr_gym.evaluation.reports.benchmark:Benchmark.to_pandas": "self",
    "lwr_gym.evaluation.reports.benchmark:Benchmark.to_rliable": "self key",
    "lwr_gym:suite_tasks": "suite",
    "lwr_gym:certify": "policy env * risk confidence margins episodes seed threads progress",
    "lwr_gym.evaluation.certificate:Certificate": (
        "margin episodes unsafe risk_bound risk confidence scores trials notes"
    ),
    "lwr_gym:rollout": (
        "policy env * episodes seed record plot plot_speed plot_links progress threads"
    ),
    "lwr_gym.evaluation.episodes:Rollout": (
        "* scenario seeds scores traces groups notes repeats by_ramp policy draws"
    ),
    "lwr_gym.evaluation.episodes:Rollout.plot": "self path * episode speed links",
    "lwr_gym.evaluation.episodes:Rollout.summary": "self",
    "lwr_gym:lower_bound": "env * episodes seed safe progress",
    "lwr_gym:import_sumo": "network * capacity cell_length fit step_length progress",
    "lwr_gym.importing.result:Imported.plot": "self path",
    "lwr_gym.importing.result:Imported.summary": "self",
    "lwr_gym.importing.result:Imported.write_road": "self path force",
    "lwr_gym:load_policy": "name_or_run_folder env",
    "lwr_gym:resume": "run_folder * progress callback plant reward observation shield",
    "lwr_gym:train": "env * algo steps seed out hyperparameters progress callback robust",
    "lwr_gym.flux:Flux.convexity_intervals": "self u_star",
    "lwr_gym.flux:Greenberg": "epsilon u_max speed",
    "lwr_gym.flux:Greenshields": "free_flow_speed u_max",
    "lwr_gym.flux:Newell": "free_flow_speed u_max wave_speed",
    "lwr_gym.flux:Polynomial": "coefficients u_max",
    "lwr_gym.flux:Triangular": "free_flow_speed u_max wave_speed",
    "lwr_gym.flux:from_function": "f u_max",
    "lwr_gym.multi_agent:parallel_env": "env * reach",
    "lwr_gym.multi_agent:LWRParallelEnv": "env * reach max_episode_steps",
    "lwr_gym.sb3:export": "model folder",
    "lwr_gym.sb3:Grouped": "venv size hold",
    "lwr_gym.sb3:LWRVecEnv": "env num_envs render_mode * threads",
    "lwr_gym.differentiable:DifferentiableEnv": "env num_envs",
    "lwr_gym.differentiable:DifferentiableEnv.reset": "self * seed",
    "lwr_gym.differentiable:DifferentiableEnv.step": "self state action",
    "lwr_gym.differentiable:State": "density queues observation objective margin reward step",
    "lwr_gym.data:calibrate": "* flux fit direction corridor refine drop progress",
    "lwr_gym.data:Calibration": "* flux fit rmse rows_used dropped warnings columns points",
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
    "train": "env algo steps seed shield out set hyper resume json robust",
    "evaluate": (
        "env episodes seed shield set csv plot json against per-episode threads tune plot-speed"
        " per-ramp report plot-link"
    ),
    "stress": "env episodes seed shield set sumo sumo-episodes csv plot report tune threads json",
    "benchmark": "suite episodes shield set markdown latex csv plot threads json",
    "show": "set plot episodes all",
    "tune": "env episodes shield set json robust",
    "certify": "env risk confidence margins episodes seed shield set threads json",
    "sweep": "env algo shield seed steps out set hyper workers scheduler json",
    "import": "out plot force capacity cell-length fit step-length json",
    "calibrate": (
        "flux fit out out-unit force plot json time date flow speed density position lane where "
        "station direction flow-unit speed-unit density-unit position-unit time-unit dates decimal "
        "encoding sheet occupancy vehicle-length lanes ignore separator corridor refine no-refine "
        "drop"
    ),
}
POLICY_OPTIONS = {
    "trained": {},
    "paper": {"alpha": 1, "beta": 2, "tuned": True},
    "constant": {"density": 0.2},
    "random": {"seed": 1},
    "open": {},
    "alinea": {"kp": 0.1, "ki": 0.1, "setpoint": 0.3, "position": 0.0},
    "mpc": {"lookahead": 3, "iterations": 1, "penalty": 10.0, "reserve": 0.01},
}
FEEDBACK = {"kp": 0.1, "ki": 0.1, "setpoint": 15, "position": 5.25, "queue_limit": 0.8}
CASCADE = {"sign_kp": 0.1, "sign_ki": 0.1, "sign_gain": 1, "sign_setpoint": 15, "sign_position": 5}
POLICIES = [
    *(("LWR/Ramp-v0", *policy) for policy in POLICY_OPTIONS.items()),
    ("LWR/Corridor-v0", "hero", FEEDBACK | {"activation": 0.5, "gain": 0.1}),
    ("LWR/Merge-v0", "alinea", FEEDBACK),
    ("LWR/Merge-v0", "mtfc", CASCADE),
    ("LWR/Merge-v0", "alinea+mtfc", FEEDBACK | CASCADE),
    ("LWR/Merge-v0", "mpc", {"lookahead": 3, "iterations": 1, "caution": 10.0}),
    ("LWR/MergeUncertain-v0", "mpc", {"lookahead": 3, "iterations": 1, "adaptive": True}),
]
PPO = (
    "sees_preview "
    "activation optimiser group_size hold action_scale caution log_std_init log_std_fall n_steps "
    "batch_size n_epochs gamma gae_lambda clip_range ent_coef"
)
OFF_POLICY = "buffer_size learning_starts batch_size gradient_steps gamma tau"
HYPERPARAMETERS = {  # each also has num_envs, layers, learning_rate, first_action and memory
    "ppo": PPO,
    "ppo-lagrangian": f"{PPO} cost_limit multiplier_rate",
    "sac": f"{OFF_POLICY} ent_coef",
    "td3": f"{OFF_POLICY} action_noise",
    "apg": "caution tightening episode_clip memory_units",
}
INFO = "V B cost inflow outflow ramp_inflow turned_away proposed applied intervened shield_status"
SCORES = (
    "policy shield integral_V final_V min_B violating_steps violating_episodes intervention_rate "
    "throughput return seconds_per_decision unrecoverable_episodes action_change integral_V_low "
    "integral_V_high return_low return_high notes clipped_actions uncertain_episodes"
)
CORRIDOR_INFO = "vehicles queues spillback off_ramp_flow"
CORRIDOR_SCORES = (
    "time_spent spillback time_cost distance delay travel_time longest_queue longest_wait "
    "time_spent_low time_spent_high time_cost_low time_cost_high delay_low delay_high"
)
RATIOS = (
    "against ratio ratio_low ratio_high ratio_unshielded ratio_unshielded_low ratio_unshielded_high"
)
TRACES = "observation action reward density speed signals"
IMPORTED = (
    "links cells cell_length meters free_flow_speed capacity jam_density vehicles entries "
    "route_length sumo_route_length route_error ramp_length report"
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
    "LWR/CorridorUncertain-v0": (29, -373.039329),
    "LWR/MergeUncertain-v0": (17, -125.907453),
    "LWR/SumoJam-v0": (41, -177.184245),  # its twin: SUMO's numbers move with its version
    "LWR/RampTight-v0": (51, -303.877399),
    "LWR/MergeTight-v0": (17, -101.190275),
    "LWR/BeltwayTight-v0": (33, -67.582489),
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    pytest.importorskip(name.partition(":")[0], exc_type=ImportError)
    parameters = inspect.signature(pkgutil.resolve_name(name)).parameters
    positional, _, by_keyword = (part.split() for part in SIGNATURES[name].partition("*"))
    assert list(parameters)[: len(positional)] == positional
    assert set(by_keyword) <= set(parameters)


@pytest.mark.parametrize("part", ["", ".flux", ".sb3", ".data", ".differentiable", ".multi_agent"])
def test_every_export_is_pinned(part):
    module = pytest.importorskip(f"lwr_gym{part}", exc_type=ImportError)
    own = (name.split(":")[1] for name in SIGNATURES if name.startswith(f"{module.__name__}:"))
    assert set(module.__all__) - {name.partition(".")[0] for name in own} <= {"flux"}


def test_every_command_is_pinned():
    assert set(typer.main.get_command(app).commands) == set(FLAGS)


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command):
    options = typer.main.get_command(app).commands[command].params
    offered = {name for option in options for name in option.opts + option.secondary_opts}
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


@pytest.mark.parametrize(("env_id", "name", "options"), POLICIES)
def test_policy_options(env_id, name, options):
    env = gym.make(env_id)
    policy = lwr_gym.load_policy(name, env, **options)
    assert policy.predict(env.reset(seed=0)[0], deterministic=True)[0] in env.action_space


def test_score_keys():
    assert set(SCORES.split()) <= set(lwr_gym.evaluate("constant", episodes=1)[0])


@pytest.mark.parametrize("env_id", ["LWR/Merge-v0", "LWR/Interchange-v0"])
def test_the_keys_of_corridors_and_networks(env_id):
    env = gym.make(env_id)
    env.reset(seed=0)
    assert set(CORRIDOR_INFO.split()) <= set(env.step(env.action_space.high)[4])
    row = lwr_gym.evaluate("open", env_id, episodes=1, against="open")[0]
    assert set(f"{SCORES} {CORRIDOR_SCORES} {RATIOS}".split()) <= set(row)
    run = lwr_gym.rollout("open", env_id, episodes=1, shield=None, record=True)
    assert set(f"{INFO} {CORRIDOR_INFO} {TRACES}".split()) <= set(run.traces)
    assert {"longest_queue", "longest_wait"} <= set(run.by_ramp)


@pytest.mark.parametrize("algo", HYPERPARAMETERS)
def test_hyperparameters(algo):
    offered = {*DEFAULTS[algo], *DEFAULTS.get(DEFAULTS[algo].get("like"), ())}
    pinned = f"num_envs layers learning_rate first_action memory {HYPERPARAMETERS[algo]}"
    assert set(pinned.split()) <= offered


@pytest.mark.parametrize(
    ("env_id", "keywords", "names"),
    [
        ("LWR/Corridor-v0", {"side": "both"}, "inlet meter_0 meter_1 meter_2 exit"),
        ("LWR/Merge-v0", {}, "meter_0 sign_0"),
        ("LWR/Interchange-v0", {}, "meter_0 meter_1 link_0"),
    ],
)
def test_agent_names(env_id, keywords, names):
    multi_agent = pytest.importorskip("lwr_gym.multi_agent", exc_type=ImportError)
    assert multi_agent.parallel_env(env_id, **keywords).possible_agents == names.split()


@pytest.mark.parametrize(
    ("env_id", "observed", "actions"),
    [
        ("LWR/Jam-v0", "density downstream.preview margin", "inlet"),
        (
            "LWR/Merge-v0",
            "density demand.queue ramps[0].queue ramps[0].preview demand.preview margin",
            "meter_0 sign_0",
        ),
    ],
)
def test_entry_names(env_id, observed, actions):
    env = gym.make(env_id).unwrapped
    assert list(env.observation_entries) == observed.split()
    assert list(env.action_entries) == actions.split()
    for field in [
        "name",
        "kind",
        "indices",
        "scale",
        "offset",
        "label",
        "known_from",
        "positions",
        "read",
    ]:
        assert hasattr(env.action_entries[actions.split()[0]], field)


def test_what_an_import_gives():
    pytest.importorskip("sumolib")
    imported = lwr_gym.import_sumo(*(ROOT / f"examples/motorway.{x}.xml" for x in ("net", "rou")))
    assert isinstance(imported.scenario, lwr_gym.Scenario)
    assert set(IMPORTED.split()) <= set(imported.summary())
