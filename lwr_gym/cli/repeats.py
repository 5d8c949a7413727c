"""An option given twice, of which the parser would keep the last in silence."""

import warnings
from collections import Counter
from typing import Any

from typer.core import TyperCommand, TyperOption


class OnceEach(TyperCommand):
    """Options that are lists collect their values, and a switch says the same each time.

    Any other only warns, since scripts override their own defaults by repeating an option.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, given = self.make_parser(ctx).parse_args(args=list(args))
        for option, count in Counter(given).items():
            if count == 1 or not isinstance(option, TyperOption) or option.multiple:
                continue
            if not option.is_flag or option.secondary_opts:
                names = " or ".join([*option.opts, *option.secondary_opts])
                warnings.warn(
                    f"{names} is given {count} times, and takes one value. Only the last counts: "
                    f"{values[option.name]}",
                    stacklevel=1,
                )
        return super().parse_args(ctx, args)
