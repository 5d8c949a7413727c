"""What every picture shares: colours, text and saving."""

import colorsys
import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from lwr_gym import checks
from lwr_gym.files import write_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lwr_gym.pictures.figure import Picture

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
DARK_PURPLE = "#9C4577"  # for text
GREY = "#666666"
SHADE = "#D9D9D9"
LINES = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
DENSITY_MAP = "viridis"
SPEED_MAP = "viridis_r"  # so that a jam has the same colour in both
PRINTED_SPEED_MAP = "magma"  # free flow takes little ink, and a jam stays dark in grey


def distinct(count: int) -> list[str]:
    """So many colours, no two alike. Beyond `LINES` they go round the hues, in three shades."""
    more = (
        colorsys.hls_to_rgb((0.75 + 0.382 * n) % 1, (0.3, 0.6, 0.42)[n % 3], 0.65)
        for n in range(count - len(LINES))
    )
    return [*LINES[:count], *("#" + bytes(round(255 * c) for c in rgb).hex() for rgb in more)]


def verdict(unsafe: bool) -> str:
    return VERMILION if unsafe else SKY


def plain(text: str) -> str:
    """Keep a user's text from being read as mathematics, or as one that a legend leaves out."""
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text.replace("$", r"\$")


def check_picture(name: str, path: str | os.PathLike[str] | None) -> None:
    if path is None:
        return
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file name such as 'plot.png', not {checks.quote(path)}")
    endings = [".png", ".pdf", ".svg", ".jpg", ".jpeg"]
    checks.choice(f"the ending of {name}", Path(path).suffix.lower(), endings)


def offer(figure: "Picture", path: str | os.PathLike[str] | None) -> "Picture":
    """The end of every result's `plot`: the figure, saved if the user names a file."""
    check_picture("path", path)
    if path is not None:
        save(figure, Path(path))
    return figure


def save(
    figure: "Figure",
    path: Path,
    dpi: int = 110,
    write: Callable[[Path, bytes], None] = write_output,
) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix.lstrip(".") or "png", dpi=dpi)
    write(path, picture.getvalue())
