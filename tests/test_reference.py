"""The manual's reference is made from docstrings and help texts, so they must leave nothing out."""

import inspect
import pkgutil
import re
from dataclasses import fields

import pytest
import typer

from lwr_gym.cli import app

MODULES = ["", ".flux", ".sb3", ".data", ".differentiable", ".multi_agent"]
RESULTS = [
    "control.controller:Solution",
    "evaluation.certificate:Certificate",
    "evaluation.episodes:Rollout",
    "evaluation.reports.benchmark:Benchmark",
    "evaluation.reports.evaluation:Evaluation",
    "evaluation.reports.stress:Stress",
    "flux.base:Convexity",
    "importing.result:Imported",
    "multi_agent:LWRParallelEnv",
    "safety_filter:Decision",
]


def entries(thing):
    """The names that its docstring gives an entry, as under Args or Attributes."""
    return set(re.findall(r"^    \**(\w+): \S", inspect.getdoc(thing), re.MULTILINE))


def parameters(thing):
    if inspect.ismodule(thing) or (inspect.isclass(thing) and issubclass(thing, list)):
        return set()
    return {name for name in inspect.signature(thing).parameters if name[0] != "_"} - {"self"}


def gaps(thing):
    own = thing.__doc__ and not thing.__doc__.startswith(f"{thing.__name__}(")  # a dataclass's
    found = list(parameters(thing) - entries(thing)) if own else ["its docstring"]
    for name, method in vars(thing).items() if inspect.isclass(thing) else ():
        if name[0] != "_" and inspect.isfunction(method) and method.__doc__:
            named = entries(method) | set(re.findall(r"`(\w+)`", method.__doc__))
            found += [f"{name}({missing})" for missing in parameters(method) - named]
    return [f"{thing.__name__}: {gap}" for gap in found]


@pytest.mark.parametrize("name", MODULES)
def test_each_public_name_explains_its_parameters(name):
    module = pytest.importorskip(f"lwr_gym{name}", exc_type=ImportError)
    assert not [gap for public in module.__all__ for gap in gaps(getattr(module, public))]


@pytest.mark.parametrize("name", RESULTS)
def test_each_result_explains_its_fields(name):
    pytest.importorskip(f"lwr_gym.{name.partition(':')[0]}", exc_type=ImportError)
    assert not gaps(pkgutil.resolve_name(f"lwr_gym.{name}"))


def test_calibrate_explains_its_keywords_for_reading():
    data = pytest.importorskip("lwr_gym.data", exc_type=ImportError)
    assert {field.name for field in fields(data.options.Options)} <= entries(data.calibrate)


def test_each_command_and_option_has_help():
    root = typer.main.get_command(app)
    for command in (root, *root.commands.values()):
        assert command.help, command.name
        assert not [option.name for option in command.params if not option.help], command.name
