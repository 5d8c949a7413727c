"""HTML in which any plain string stays text."""

import html
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from lwr_gym import checks


class Html(str):
    """Markup. Adding to it gives a plain string, which is then escaped."""


def joined(*content: Any) -> Html:
    """Of markup, texts, and lists of these. None is nothing."""
    return Html("".join(_marked_up(item) for item in content if item is not None))


def _marked_up(item: Any) -> str:
    if isinstance(item, Html):
        return item
    return html.escape(checks.printable(item)) if isinstance(item, str) else joined(*item)


def tag(name: str, /, *content: Any, **attributes: str) -> Html:
    """`class_` stands for class, and `aria_label` for aria-label."""
    said = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{joined(str(value))}"'
        for key, value in attributes.items()
    )
    return Html(f"<{name}{said}>{joined(*content)}</{name}>")


def named(name: str) -> Html:
    """A user's words, whose direction of writing must not reorder what stands beside them."""
    return tag("bdi", name)


def small(*content: Any) -> Html:
    return tag("small", *content)


def bullets(items: Iterable[Any]) -> Html:
    return tag("ul", [tag("li", item) for item in items])


def facts(pairs: Iterable[tuple[Any, Any]]) -> Html:
    return tag("dl", [tag("div", tag("dt", name), tag("dd", value)) for name, value in pairs])


def table(headings: Sequence[str], rows: Sequence[Sequence[Any]], kind: str = "figures") -> Html:
    """Without the columns that are empty. On a narrow screen each cell shows its own heading."""
    used = [n for n in range(1, len(headings)) if any(row[n] for row in rows)]
    head = tag("tr", [tag("th", headings[n], scope="col") for n in (0, *used)])
    body = (
        tag(
            "tr",
            tag("th", row[0], scope="row"),
            [tag("td", row[n], data_label=headings[n]) for n in used],
        )
        for row in rows
    )
    return tag("table", tag("thead", head), tag("tbody", body), class_=kind)


def picture(
    key: str, shows: str, caption: Any, draw: Callable[[], Any], kind: str = "panel"
) -> Html:
    """The Matplotlib figure that `draw` returns. `key` tells it from the page's others, and
    `shows` is for those who cannot see it."""
    from lwr_gym.pictures.panels import as_svg

    drawn = tag("div", Html(as_svg(key, draw)), role="img", aria_label=shows)
    return tag("figure", caption and tag("figcaption", caption), drawn, class_=kind)
