"""What the reader says back."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lwr_gym import checks


@dataclass
class Notes:
    """Dropped rows by reason, and warnings, as the steps collect them."""

    dropped: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)

    def count(self, reason: str, rows: float) -> None:
        if rows:
            self.dropped[reason] += int(rows)

    def drop(self, rows: pd.DataFrame, reason: str, unwanted: ArrayLike) -> pd.DataFrame:
        mask = np.asarray(unwanted, dtype=bool)
        self.count(reason, int(mask.sum()))
        return rows[~mask] if mask.any() else rows

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def describe_drops(self) -> str:
        return ", ".join(f"{reason}: {rows:,}" for reason, rows in self.dropped.most_common())


def listing(names: Sequence[object], most: int = 12) -> str:
    """Quoted, so that control characters in a file cannot reach the terminal."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(checks.brief(name) for name in names[:most]) + more
