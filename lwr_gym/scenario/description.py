"""One frozen, validated description serves the envs, the shields, MPC and the run folder."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

from lwr_gym import checks
from lwr_gym.scenario.keywords import KEYWORDS, Keywords
from lwr_gym.scenario.placement import ON_A_NETWORK
from lwr_gym.scenario.summary import summarise
from lwr_gym.scenario.validation import validate


@dataclass(frozen=True, kw_only=True, repr=False)
class Scenario(Keywords):
    """Every keyword of an environment. The defaults are the paper's first example."""

    def __post_init__(self) -> None:
        validate(self)

    def __repr__(self) -> str:
        return summarise(self)

    def override(self, **keywords: Any) -> "Scenario":
        """A copy with some keywords changed."""
        if not keywords:
            return self
        checks.refuse_unknown("keyword", keywords, KEYWORDS)
        if "cells" in keywords and self.sections is not None:
            cells = checks.integer("cells", keywords["cells"], 2)
            keywords.setdefault("sections", min(self.sections, cells))
        if keywords.keys() & {"starts", "held_out_starts"}:
            keywords.setdefault("dropped_starts", None)
        keywords.setdefault("assumed", [pair for pair in self.assumed if pair[0] not in keywords])
        if self.links:  # these follow from the links
            keywords = {name: getattr(Keywords, name) for name in ON_A_NETWORK} | keywords
        if "links" in keywords:
            keywords.setdefault("nodes", ())
        changed = replace(self, **keywords)
        replaced = changed.demand is not None and changed.initial != "ends"
        if replaced and changed.upstream != self.upstream:
            warnings.warn(
                "upstream has no effect beside demand, which feeds the inlet in its place. "
                "Change demand, or set demand=None.",
                stacklevel=2,
            )
        # Other cells move a change of lanes to another face.
        relaid = "lanes" in keywords or ("cells" in keywords and "domain" not in keywords)
        widened = relaid and not math.isclose(changed.lane_length, self.lane_length)
        if widened and "u_bar" not in keywords:
            warnings.warn(
                f"u_bar bounds ∫u² over all lanes, so with these lanes and cells it allows an RMS "
                f"density of {changed.u_bar / changed.lane_length**0.5:.4g}, in place of "
                f"{self.u_bar / self.lane_length**0.5:.4g}. Give u_bar too.",
                stacklevel=2,
            )
        return changed
