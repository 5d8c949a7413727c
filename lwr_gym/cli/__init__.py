"""The `lwr-gym` command."""

import signal
import sys
import warnings
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperOption

from lwr_gym import __version__
from lwr_gym.cli.benchmark import benchmark
from lwr_gym.cli.calibrate import calibrate
from lwr_gym.cli.certify import certify
from lwr_gym.cli.evaluate import evaluate
from lwr_gym.cli.importing import import_
from lwr_gym.cli.show import show
from lwr_gym.cli.stress import stress
from lwr_gym.cli.sweep import sweep
from lwr_gym.cli.train import train
from lwr_gym.cli.tune import tune
from lwr_gym.files import sparing_inputs
from lwr_gym.notes import warn


class OnceEach(TyperCommand):
    """Notices an option given twice, of which the parser would keep the last in silence.

    Options that are lists collect their values, and a switch says the same each time. Any other
    only warns, since scripts override their own defaults by repeating an option.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.meta["words"] = ["lwr-gym", self.name, *args]
        values, _, given = self.make_parser(ctx).parse_args(args=list(args))
        for option, count in Counter(given).items():
            if count == 1 or not isinstance(option, TyperOption) or option.multiple:
                continue
            if not option.is_flag or option.secondary_opts:
                names = " or ".join([*option.opts, *option.secondary_opts])
                warn(
                    "given_twice",
                    f"{names} is given {count} times, and takes one value. Only the last counts: "
                    f"{values[option.name]}",
                )
        return super().parse_args(ctx, args)


app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (show, train, evaluate, stress, tune, certify, sweep, benchmark, calibrate, import_):
    app.command(command.__name__.rstrip("_"), cls=OnceEach)(command)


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
    """Train and test controllers for freeway traffic, behind a shield that keeps it safe."""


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
        with sparing_inputs():
            app(args=arguments, prog_name="lwr-gym")
    except (ImportError, MemoryError, OSError, TypeError, ValueError) as error:
        print(f"Error: {str(error) or type(error).__name__}", file=sys.stderr)
        sys.exit(1)
    finally:
        signal.signal(signal.SIGTERM, previous)
        warnings.formatwarning = formatter
