"""Pictures and frames are checked by what their artists hold, against `info` and arithmetic."""

import gymnasium as gym
import numpy as np
import pytest

from lwr_gym import (
    Barrier,
    Bottleneck,
    Incident,
    OffRamp,
    OnRamp,
    Scenario,
    Schedule,
    Sensors,
    Uncertainty,
    Units,
    rollout,
)
from lwr_gym.pictures import palette
from lwr_gym.pictures.episodes import comparison_figure
from lwr_gym.pictures.learning import learning_figure

# The ramps are not listed from upstream, and parts lie off the faces that they snap to.
ROAD = Scenario(
    domain=(0, 8),
    cells=8,
    lanes=[(0, 2), (6.2, 1)],
    ramps=[
        OnRamp(4.5, Schedule([0], [0.2]), metered=True, storage=0.5),
        OffRamp(2.9, 0.1),
        OnRamp(1.5, Schedule([0], [0.1]), metered=True),
    ],
    bottlenecks=[Bottleneck(6.2)],
    demand=Schedule([0], [0.3]),
    downstream=Schedule([0], [0.6]),
    barriers=[Barrier(3.9, 7, 0.5)],
    u_star=np.linspace(0.1, 0.4, 8),
    u_bar=2,
    shield_margin=0.19,
    initial=0.1,
    control_interval=1,
    horizon=8,
)
ACTION = np.array([0.5, -0.9, -1.0])
PARTS = {"metered on-ramp": [1.5, 4.5], "off-ramp": [3], "bottleneck": [6]}


def picture(scenario, action=ACTION):
    run = rollout(lambda seen: action, scenario, episodes=1, record=True)
    figure = comparison_figure([("policy", run)])
    return figure, {key: values[0] for key, values in run.traces.items()}


def lines(axes):
    return {line.get_label(): line for line in axes.lines}


def panel(figure, name):
    (axes,) = (axes for axes in figure.axes if axes.get_ylabel() == name)
    return {label: np.asarray(line.get_ydata()) for label, line in lines(axes).items()}


def frame(scenario):
    env = gym.make("LWR/Road-v0", scenario=scenario, render_mode="rgb_array").unwrapped
    env.reset(seed=0)
    for _ in range(scenario.steps):
        info = env.step(ACTION)[4]
    assert env.render().shape == (512, 640, 3)
    return env, info, env._renderer._screen.figure.axes


def test_a_picture_gives_each_source_its_own_action_queue_and_demand():
    figure, trace = picture(ROAD)
    for column, (name, flow) in enumerate(
        [("inlet", 0.3), ("ramp at 1.5", 0.1), ("ramp at 4.5", 0.2)]
    ):
        u = trace["applied"][:, column]  # the inlet has two lanes
        assert panel(figure, "meter")[name][:-1] == pytest.approx((2, 1, 1)[column] * u * (1 - u))
        assert (panel(figure, "queue")[name] == trace["queues"][:, column]).all()
        assert (panel(figure, "demand")[name] == flow).all()
    assert (panel(figure, "queue")["storage"] == 0.5).all()
    assert (panel(figure, "end density")["downstream"] == 0.6).all()
    sketch = lines(figure.axes[0].child_axes[-1])
    assert {name: list(sketch[name].get_ydata()) for name in PARTS} == PARTS


def test_a_meter_is_shown_as_a_flow_and_a_sign_as_a_speed():
    run = rollout(lambda seen: [-1, 0], "LWR/Merge-v0", episodes=1, record=True, shield=None)
    figure = comparison_figure([("policy", run)], ["action"])
    assert panel(figure, "meter\n(veh/h)")["ramp at 5 km"] == pytest.approx(240)
    assert panel(figure, "limit\n(km/h)")["sign at 3 km"] == pytest.approx((40 + 100) / 2)
    assert panel(figure, "meter\n(veh/h)")["least rate"] == pytest.approx([240, 240])


def test_an_incident_is_not_shown_as_a_demand():
    road = ROAD.override(demand=None, incidents=[Incident(2, 1, 2, 3)], barriers=[])
    run = rollout("open", road, episodes=1, record=True, shield=None)
    figure = comparison_figure([("policy", run)], ["disturbance"])
    assert list(panel(figure, "demand")) == ["ramp at 1.5", "ramp at 4.5"]
    assert panel(figure, "closed lanes")["incident at 2"].tolist() == [0, 0, 1, 1, 1, 0, 0, 0, 0]


def test_a_picture_can_show_speeds():
    run = rollout(lambda seen: ACTION, ROAD, episodes=1, record=True)
    (axes,) = comparison_figure([("policy", run)], ["speed"]).axes
    assert np.asarray(axes.images[0].get_array()) == pytest.approx(run.traces["speed"][0].T)


def test_a_picture_shows_each_stretchs_margin_and_the_shields():
    figure, trace = picture(ROAD)
    shown = panel(figure, "B / ū²")
    road, barrier = shown["whole road"], shown["3.9 to 7"]
    assert np.where(road < barrier, road * 2**2, barrier * 0.5**2) == pytest.approx(trace["B"])
    assert (shown["shield's margin"] == 0.19).all()
    alone = panel(picture(ROAD.override(barriers=[]))[0], "B")
    assert alone["shield's margin"] == pytest.approx(0.19 * 2**2)


def test_on_a_finer_plant_a_picture_shows_the_reported_b():
    figure, trace = picture(ROAD.override(uncertainty=Uncertainty(refine=2)))
    assert (panel(figure, "B")["tightest stretch"] == trace["B"]).all()
    assert "estimate" in figure.axes[0].get_title()


def test_many_meters_become_rows_of_colour_and_units_stay_text(tmp_path):
    ramps = [OnRamp(x + 0.5, 0.01 * x, metered=True) for x in range(1, 8)]
    road = ROAD.override(
        ramps=ramps, bottlenecks=[], objective="time_spent", units=Units("$^$", "$")
    )
    figure, trace = picture(road, np.linspace(-1, -0.9, 8))
    images = [axes.images[0].get_array() for axes in figure.axes if axes.images]
    trace["rates"] = ([2] + [1] * 7) * trace["applied"] * (1 - trace["applied"])
    for image, key in zip(images, ("density", "rates", "queues"), strict=True):
        assert np.asarray(image) == pytest.approx(trace[key].T)
    assert (panel(figure, "vehicles")["in all"] == trace["vehicles"]).all()
    palette.save(figure, tmp_path / "picture.png")


def test_a_frame_shows_parts_queues_and_bounds_where_they_are():
    env, info, (profile, gauge, sketch, queues) = frame(ROAD)
    assert {name: list(lines(sketch)[name].get_xdata()) for name in PARTS} == PARTS
    assert sketch.patches[0].get_data().values.tolist() == [1] * 6 + [0.5] * 2
    assert (profile.patches[1].get_data().values == ROAD.u_star).all()
    controls = lines(profile)["control"].get_xydata()
    assert (controls == np.c_[[0, 1.5, 4.5], info["applied"]]).all()

    waiting, spilt, _ = ([bar.get_height() for bar in bars] for bars in queues.containers)
    assert np.add(waiting, spilt) == pytest.approx(info["queues"])
    assert spilt == pytest.approx([0, 0, 8 * 0.2 - 0.5])
    assert queues.get_ylim()[1] >= info["queues"].max()

    squares = env.density**2 * ([2] * 6 + [1] * 2)
    assert gauge.patches[0].get_height() == pytest.approx(np.sqrt(squares.sum() / 14))
    bound = 2 / np.sqrt(14)
    assert [line.get_ydata()[0] for line in gauge.lines] == pytest.approx([bound, 0.9 * bound])
    assert lines(profile)["barrier's bound"].get_ydata()[0] == pytest.approx(0.5 / np.sqrt(5.2))
    assert lines(profile)["its RMS density"].get_ydata() == pytest.approx(
        [np.sqrt((0.1 * squares[3] + squares[4:7].sum()) / 5.2)] * 2
    )


def test_with_sensors_a_frame_shows_the_truth_and_the_estimate():
    sensed = {
        "sensors": Sensors(positions=[2.5], error=0.05),
        "uncertainty": Uncertainty(0.2, 0, 3),
    }
    env, info, (profile, gauge, sketch, _) = frame(ROAD.override(barriers=[], **sensed))
    truth, _, estimate = (patch.get_data().values for patch in profile.patches)
    assert (truth == env.density).all()
    assert estimate == pytest.approx(env.roads.observe()[0][0, :8])
    assert np.abs(truth - estimate).max() > 1e-3
    assert 2**2 - 14 * gauge.patches[0].get_height() ** 2 == pytest.approx(info["B"])
    assert list(lines(sketch)["detector"].get_xdata()) == [2.5]


def test_an_operated_frame_writes_its_settings_and_fills_an_incident_while_it_lasts():
    incidents = [Incident(1, 2, start=0, duration=1), Incident(2, 1, start=1, duration=1)]
    env = gym.make("LWR/Merge-v0", incidents=incidents, render_mode="rgb_array").unwrapped
    env.reset(seed=0)
    env.step([0.0, -1.0])
    assert env.render().shape == (576, 640, 3)
    profile, _, sketch, _, figures = env._renderer._screen.figure.axes
    written = [text.get_text() for text in figures.texts if text.get_visible()]
    assert written == ["1,020 veh/h\nmin. 240", "40 km/h", "2 lanes closed"]
    assert list(lines(profile)["control"].get_xdata()) == [5]  # a speed is no density
    assert np.unique(lines(sketch)["sign"].get_xdata())[:-1].tolist() == [3, 3.5, 4]
    assert sketch.lines[-1].get_markevery() == [True, False]


def test_a_learning_curve_shows_every_baseline_in_a_style_of_its_own():
    scores = {"agent": [9]} | {f"baseline {n}": n for n in range(7)}
    drawn = lines(learning_figure("", "", [1], scores, {"a": [0], "b": [0]}).axes[0])
    assert list(drawn) == list(scores)
    assert len({(line.get_color(), line.get_linestyle()) for line in drawn.values()}) == 8
