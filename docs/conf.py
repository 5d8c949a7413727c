"""Sphinx's settings. The pages are plain Markdown, so what only a site needs is added here."""

import inspect
import pkgutil
import re
from pathlib import Path
from typing import Any

import jupytext
import typer
from docutils import nodes
from latex2mathml.converter import convert

import lwr_gym
from lwr_gym.cli import app as commands

project, release = "lwr-gym", lwr_gym.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # it would make dashes of flags
default_role = "literal"
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar, napoleon_attr_annotations = True, False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"lwr-gym {release}"
html_static_path, html_css_files = ["style"], ["manual.css"]
html_show_copyright = html_copy_source = html_use_index = False
html_show_search_summary = False  # it would need a server
html_math_renderer = "mathml"

NOTEBOOK = "tutorials/first-agent"
INTERVAL = re.compile(r"(?<=\d )(\[[\d.,]+), ([\d.,]+\](?=,? [|A-Z]))")  # in a table


def with_contents(text: str) -> str:
    """The home page's lists of links become the sidebar."""
    for caption, body in re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", text):
        links = re.findall(r"(?m)^- \[(.*?)\]\((.*?)\.md\)", body)
        entries = "\n".join(f"{title} <{page}>" for title, page in links)
        text += f"\n```{{toctree}}\n:hidden:\n:caption: '{caption}'\n\n{entries}\n```\n"
    return text


def docstring_of(listed: re.Match[str]) -> str:
    is_class = inspect.isclass(pkgutil.resolve_name(listed[1]))
    directive = "autoclass:: {}\n   :members:" if is_class else "autofunction:: {}"
    return f"```{{eval-rst}}\n.. {directive.format(listed[1])}\n```\n"


def help_of(heading: re.Match[str]) -> str:
    group: Any = typer.main.get_command(commands)
    command = group.commands[heading[1]]

    def plain(text: str) -> str:
        text = re.sub(r"([\\*_<|$\[])", r"\\\1", " ".join(text.split()))
        return re.sub(r"(?<![\w`])--[a-z-]+", r"`\g<0>`", text)

    rows = ["| argument | meaning | default |", "|---|---|---|"]
    for option in command.params:
        flags = option.opts + option.secondary_opts
        names = ", ".join(f"`{name if name[0] == '-' else name.upper()}`" for name in flags)
        names += f" `{option.metavar}`" if option.metavar and flags[0][0] == "-" else ""
        if isinstance(option.show_default, str):
            default = plain(option.show_default)
        else:
            default = "" if option.default is None or option.default is False else option.default
        rows.append(f"| {names} | {plain(option.help)} | {default} |")
    paragraphs = map(plain, command.help.split("\n\n"))
    return "\n\n".join([heading[0], *paragraphs, "\n".join(rows)])


def with_notebook(text: str, site: Path) -> str:
    name = f"{Path(NOTEBOOK).name}.ipynb"
    (site / NOTEBOOK).parent.mkdir(parents=True, exist_ok=True)
    jupytext.write(as_notebook(text), (site / NOTEBOOK).with_name(name))
    link = f'<p><a href="{name}" download>Download this page as a notebook</a>.</p>'
    return text.replace("\n## ", f"\n{link}\n\n## ", 1)


def as_notebook(text: str) -> Any:
    """Without the results that it will show itself, and links that would lead nowhere."""
    text = text.partition("\n## Next")[0]
    text = re.sub(r"(?s)(<!-- (\S+) -->.*?<!-- /\2 -->|!\[.*?\))\n+", "", text)
    notebook = jupytext.reads(re.sub(r"\[([^\]]*)\]\((?!http)[^)]*\)", r"\1", text), "md")
    notebook.cells = [cell for cell in notebook.cells if cell.source.strip()]
    notebook.metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    return notebook


def complete(app: Any, page: str, source: list[str]) -> None:
    source[0] = INTERVAL.sub("\\1,\N{NO-BREAK SPACE}\\2", source[0])
    if page == "index":
        source[0] = with_contents(source[0])
    elif page == "reference/api":
        source[0] = re.sub(r"(?m)^- `(lwr_gym\.[\w.]+)`$", docstring_of, source[0])
    elif page == "reference/commands":
        source[0] = re.sub(r"(?m)^## lwr-gym (\w+)$", help_of, source[0])
    elif page == NOTEBOOK:
        source[0] = with_notebook(source[0], Path(app.outdir))


def is_hidden(app: Any, what: str, name: str, member: Any, *_: Any) -> bool | None:
    """The fields of a named tuple stand in its own docstring."""
    return (inspect.getdoc(member) or "").startswith("Alias for field") or None


def without_private_fields(app: Any, what: str, name: str, *_: Any) -> tuple[str, None] | None:
    """Nobody constructs a result."""
    public = name.count(".") == 1 or name.split(".")[1] in ("flux", "sb3", "differentiable")
    return ("", None) if what == "class" and not public else None


def write_math(writer: Any, node: Any) -> None:
    """Browsers draw MathML themselves, so no script or font is fetched."""
    if isinstance(node, nodes.math_block):
        writer.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.connect("source-read", complete)
    app.connect("autodoc-skip-member", is_hidden)
    app.connect("autodoc-process-signature", without_private_fields)
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
