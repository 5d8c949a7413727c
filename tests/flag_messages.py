"""Finds the messages in the package that name a flag of the command line."""

import ast
import re
from pathlib import Path
from typing import NamedTuple

import typer

import lwr_gym
from lwr_gym.cli import app

APP = typer.main.get_command(app)
COMMANDS = APP.commands
FLAGS = {flag for command in COMMANDS.values() for option in command.params for flag in option.opts}
HOLE = "\0"  # where a message takes a value


class Message(NamedTuple):
    place: str
    text: str

    @property
    def flags(self):
        """Those that are spelt out."""
        return FLAGS & set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", self.text))

    def is_in(self, output):
        return re.search(".*".join(map(re.escape, self.text.strip(f"{HOLE} ").split(HOLE))), output)


def _texts(node):
    """Without docstrings, the options' help, and regular expressions."""
    if isinstance(node, ast.JoinedStr):
        yield (
            node,
            "".join(part.value if isinstance(part, ast.Constant) else HOLE for part in node.values),
        )
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node, node.value
    elif not (
        isinstance(node, ast.arguments)
        or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant))
        or (
            isinstance(node, ast.Call)
            and ast.unparse(node.func).startswith(("typer.Option", "typer.Argument", "re."))
        )
    ):
        for child in ast.iter_child_nodes(node):
            yield from _texts(child)


def find_messages(package=Path(lwr_gym.__file__).parent):
    found = []
    for path in sorted(package.rglob("*.py")):
        if "--" in (source := path.read_text(encoding="utf-8")):
            for node, text in _texts(ast.parse(source)):
                message = Message(f"{path.relative_to(package)}:{node.lineno}", text)
                if (message.flags or f"--{HOLE}" in text) and " " in text:
                    found.append(message)
    return found
