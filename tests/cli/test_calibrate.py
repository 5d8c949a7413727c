import json
from pathlib import Path

import pytest
import typer
from matplotlib.image import imread
from typer.testing import CliRunner

from lwr_gym.cli.calibrate import calibrate
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.stored.road_file import read_road

pytest.importorskip("pandas")

SAMPLE = Path(__file__).parents[2] / "examples" / "simulated-detectors.csv"


def run(*arguments):
    app = typer.Typer()
    app.command()(calibrate)
    return CliRunner().invoke(app, [str(a) for a in arguments], catch_exceptions=False)


def test_json_is_alone_on_standard_output_and_holds_the_warnings(tmp_path):
    result = run(SAMPLE, "--json", "--where", "position=11", "--out", tmp_path / "road.toml")
    summary = json.loads(result.stdout, parse_constant=pytest.fail)
    expected = {"free_flow_speed": 110, "capacity": 5500, "critical_density": 100}
    expected |= {"jam_density": 200, "rows_used": 288, "rows_dropped": 576}
    assert {key: summary[key] for key in expected} == pytest.approx(expected, rel=0.01)
    assert "synthetic" in summary["warnings"][0]
    assert all(warning in result.stderr for warning in summary["warnings"])
    assert [note["text"] for note in summary["notes"]] == summary["warnings"]
    assert summary["notes"][0]["kind"] == "not_as_measured"


def test_the_report_keeps_names_as_text(tmp_path):
    text = SAMPLE.read_text().replace("position (km)", "station").replace(",11.0,", ",[/b]:car:,")
    path = tmp_path / "$x^$ [bold].csv"
    path.write_text(text)
    stations = ["--station=10=0", "--station=car=1", "--station=12=2"]
    result = run(path, *stations, "--plot", tmp_path / "fit.png")
    assert "[/b]:car:" in result.stdout
    assert path.name in result.stdout
    assert imread(tmp_path / "fit.png").std() > 0


def test_out_replaces_a_file_only_by_force(tmp_path):
    road = tmp_path / "road.toml"
    road.write_text("mine")
    with pytest.raises(FileExistsError, match="--force"):
        run(SAMPLE, "--out", road)
    assert road.read_text() == "mine"
    run(SAMPLE, "--out", road, "--force", "--out-unit", "mi")
    assert read_road(road)["domain"][1] == pytest.approx(2 / 1.609344, rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--where", "lane"], "COLUMN=VALUE"),
        (["--station", "10=far"], "ID=KM"),
        (["--station", "10=nan"], "must be finite"),
        (["--flux", "greenshield"], "Did you mean 'greenshields'"),
        (["--speed-unit", "knots"], "must be one of"),
        (["--plot", "fit.doc"], "ending of --plot"),
    ],
)
def test_bad_options_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        run(SAMPLE, *arguments)


def test_the_starts_that_an_env_keeps_are_reported(tmp_path):
    result = run(SAMPLE, "--out", tmp_path / "road.toml")
    kept, written = make_scenario(tmp_path / "road.toml"), read_road(tmp_path / "road.toml")
    assert f"{len(kept.starts)} of {len(written['starts'])} training" in result.stdout
    assert f"{len(kept.held_out_starts)} of {len(written['held_out_starts'])} held" in result.stdout
