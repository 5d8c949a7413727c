"""Sizes, work and magnitudes past which a request is refused before it is begun."""

from pathlib import Path

from lwr_gym.files import declare_inputs

MAX_CELLS = 1_000_000
MAX_ROADS = 1_000_000
MAX_SUBSTEPS = 1_000_000
MAX_EPISODE_STEPS = 10_000_000
MAX_PREVIEW = 100_000
MAX_LINKS = 10_000
MAX_NAME = 200  # letters
MAX_FILTERED = 1_000  # the controls of the paper's filter on a road with junctions
MAX_INCIDENTS = 60  # the shield gives each a bit of one integer
# Numbers held for one batch of roads or one recorded evaluation: 2 GB of float64.
MAX_VALUES = 250_000_000
# Operations in one call that cannot be interrupted, where one is a cell's substep. A core does 0.5
# to 3 billion a second.
MAX_WORK = 2e10
MAX_BATCH_WORK = 2e11
# No product that the plant or a score makes of numbers between these leaves the range of a float.
SMALLEST, LARGEST = 1e-30, 1e30

# The time that SUMO takes to build a junction grows far faster than its lanes.
MAX_SUMO_LANES = 128
MAX_SUMO_CARS = 1_000_000
MAX_SUMO_MOVES = 100_000_000  # of a car by one of SUMO's steps, in a control step

MAX_DETECTOR_BYTES = 4 * 2**30
MAX_SUMO_BYTES = 2**30  # of a network or a route file, unpacked
MAX_ROUTE_EDGES = 20_000_000
MAX_ARCHIVE_FILES = 10_000
MAX_SCENARIO_BYTES = 256 * 2**20
MAX_RUN_FILE_BYTES = 2 * 2**30


def check_file_size(path: Path, limit: int) -> None:
    """Every reader of a user's file begins here, so this also keeps outputs off the file."""
    declare_inputs(path)
    size = path.stat().st_size
    if size > limit:
        raise ValueError(
            f"{path} has {size / 2**20:,.0f} MiB, above the file size limit of "
            f"{limit / 2**20:,.0f} MiB. Check that it is the right file, or cut it down."
        )


def check_values(count: int, keywords: str) -> None:
    if count > MAX_VALUES:
        raise ValueError(
            f"{keywords} ask for {count:,} stored numbers, above the limit of {MAX_VALUES:,}. "
            "Lower one of them."
        )


def check_work(
    work: float,
    keywords: str,
    purpose: str,
    limit: float = MAX_WORK,
    remedy: str = "Lower one of them.",
) -> None:
    if work > limit:
        raise ValueError(
            f"{keywords} ask for {work:.3g} operations {purpose}, above the limit of {limit:g}. "
            + remedy
        )
