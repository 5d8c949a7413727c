"""The `lwr-gym` command."""

import signal
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any

import typer

from lwr_gym import __version__
from lwr_gym.cli.calibrate import calibrate
from lwr_gym.cli.certify import certify
from lwr_gym.cli.evaluate import evaluate
from lwr_gym.cli.repeats import OnceEach
from lwr_gym.cli.sweep import sweep
from lwr_gym.cli.train import train
from lwr_gym.cli.tune import tune

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (train, evaluate, tune, certify, sweep, calibrate):
    app.command(cls=OnceEach)(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Train, shield and evaluate boundary controllers for freeway traffic."""


def _plain_warning(said: set[str], message: Warning | str, *place: Any, **more: Any) -> str:
    """Once: a command makes many envs, and each would repeat it."""
    if (text := f"Warning: {message}\n") in said:
        return ""
    said.add(text)
    return text


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. Bad input ends in one message and a non-zero exit."""
    # SIGTERM, as a job scheduler sends it, gets the orderly stop of Ctrl-C.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    if hasattr(sys.stdout, "reconfigure"):  # a legacy code page has no ∫
        sys.stdout.reconfigure(errors="replace")
    formatter, warnings.formatwarning = warnings.formatwarning, partial(_plain_warning, set())
    try:
        app(args=arguments, prog_name="lwr-gym")
    except (ImportError, MemoryError, OSError, TypeError, ValueError) as error:
        print(f"Error: {str(error) or type(error).__name__}", file=sys.stderr)
        sys.exit(1)
    finally:
        signal.signal(signal.SIGTERM, previous)
        warnings.formatwarning = formatter
