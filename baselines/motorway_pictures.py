"""Draw the pictures of docs/networks.md and docs/operated.md, and run `show` for the manual."""

from benchmarks.publish import IMAGES, env_id, parser_of, publish
from lwr_gym import rollout
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.pictures import palette
from lwr_gym.pictures.episodes import comparison_figure
from lwr_gym.pictures.road import moment_figure
from lwr_gym.survey import PLAYED_EPISODES
from lwr_gym.survey.report import describe
from lwr_gym.survey.snapshot import fullest_moment

STANDSTILL = 0.99  # of the jam density
SHIELDS = (None, "predictive")


def gridlock() -> None:
    road = make_scenario(env_id("Beltway"))
    runs = [rollout("open", road, record=True, shield=shield) for shield in SHIELDS]
    ends = [run.traces["density"][:, -1].mean(axis=1) for run in runs]
    locked = [end > STANDSTILL * road.flux.u_max for end in ends]
    jammed = [(end > road.flux.critical_density).sum() for end in ends]
    seed = int(locked[0].argmax())
    shown = [
        ("open meters", rollout("open", road, episodes=1, seed=seed, record=True, shield=shield))
        for shield in SHIELDS
    ]
    figure = comparison_figure(shown, ("density", "V", "action", "queues"))
    palette.save(figure, IMAGES / "gridlock.png", dpi=90)
    text = (
        f"With open meters, Beltway ends in gridlock in {locked[0].sum()} of the {len(ends[0])} "
        f"test episodes without the shield, and in {locked[1].sum()} behind it.\n"
        f"Gridlock here is a mean density above {STANDSTILL:.0%} of the jam density at the last "
        "step. Counting all that end above the\n"
        f"critical density gives {jammed[0]} and {jammed[1]}. The picture shows seed {seed}, the "
        "first that locks."
    )
    publish("networks.md", "gridlock", text)


def interchange() -> None:
    road = make_scenario(env_id("Interchange"))
    palette.save(moment_figure(road, fullest_moment(road)), IMAGES / "interchange.png", dpi=100)


def merge() -> None:
    shown = [
        (name, rollout(name, env_id("Merge"), episodes=1, record=True, shield=shield))
        for name, shield in zip(("open", "mpc"), SHIELDS, strict=True)
    ]
    figure = comparison_figure(shown, ("density", "speed", "V", "action", "queues"))
    palette.save(figure, IMAGES / "merge.png", dpi=90)


def show() -> None:
    task = env_id("Merge")
    lines = describe(task, make_scenario(task), PLAYED_EPISODES, everything=False)
    publish("corridors.md", "show", "\n".join(["```text", *lines, "```"]))


PARTS = {part.__name__: part for part in (gridlock, interchange, merge, show)}

if __name__ == "__main__":
    for name in parser_of(__doc__, PARTS).parse_args().only:
        PARTS[name]()
