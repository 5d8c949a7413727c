"""The figure that users get back."""

import io
from contextlib import suppress
from functools import cache
from typing import Any

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text


class Picture(Figure):
    """A Matplotlib figure that a notebook shows, although pyplot knows nothing of it."""

    def draw(self, renderer: Any) -> None:
        add_fonts(self)
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        self.savefig(png, format="png")
        return png.getvalue()


def add_fonts(figure: Figure) -> None:
    """Installed ones, for the letters of a user's names that Matplotlib's own font lacks."""
    for text in (text for text in figure.findobj(Text) if not text.get_text().isascii()):
        own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
        lacking = (c for c in text.get_text() if c.isprintable() and not own.get_char_index(ord(c)))
        if others := [family for letter in lacking if (family := _family_with(letter))]:
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *others])))


@cache
def _family_with(letter: str) -> str | None:
    for font in _installed():
        with suppress(OSError, RuntimeError):  # removed, or not one that FreeType can scale
            if font_manager.get_font(font.fname).get_char_index(ord(letter)):
                return font.name
    return None


@cache
def _installed() -> list[font_manager.FontEntry]:
    """The plain ones. Matplotlib lists fonts only once, and so misses those installed since."""
    manager = font_manager.fontManager
    for file in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(file)
    plain = [f for f in manager.ttflist if f.style == "normal" and f.weight in (400, "normal")]
    fonts = (font for font in plain if "Last Resort" not in font.name)  # it has only boxes
    return sorted(fonts, key=lambda font: ("Sans" not in font.name, font.name))
