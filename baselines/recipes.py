"""Run the programs of the how-to pages as they stand there, and write their scores below them.

python -m baselines.recipes [grouped] [imitate] [residual] [shared]
"""

import re
import sys
import time
from typing import Any

import torch

from benchmarks.publish import ROOT, machine, publish, table
from lwr_gym.evaluation.scoring.scores import figure, share

PAGES = [
    f"how-to/{name}.md" for name in ("stable-baselines3", "imitate", "residual", "multi-agent")
]
RECIPE = re.compile(r"```python\n([^`]*)```\s*<!-- (\w+) -->")


def cells(row: dict[str, Any]) -> list[str]:
    key = "time_cost" if "time_cost" in row else "integral_V"
    cost = "{} [{}, {}]".format(*(figure(row[key + end]) for end in ("", "_low", "_high")))
    ratio = "{ratio:.3f} [{ratio_low:.3f}, {ratio_high:.3f}]".format(**row)
    shares = share(row["violating_episodes"]), share(row["intervention_rate"])
    return [row["policy"], cost, "1" if row["policy"] == row["against"] else ratio, *shares]


def run(page: str) -> None:
    for code, name in RECIPE.findall((ROOT / "docs" / page).read_text(encoding="utf-8")):
        if name in (sys.argv[1:] or [name]):
            names: dict[str, Any] = {"__name__": "recipe"}
            began = time.process_time()
            exec(compile(code, page, "exec"), names)
            seconds = time.process_time() - began
            rows = [cells(row) for row in names["rows"] if row["shield"] != "none"]
            header = ["shielded", "cost", "÷ ALINEA", "unsafe episodes", "shield acts"]
            publish(page, name, f"{table(header, rows)}\n\nIt took {seconds:.0f} CPU seconds.")


def main() -> None:
    torch.set_num_threads(1)
    for page in PAGES:
        run(page)
    publish(PAGES[0], "machine", machine("stable-baselines3", "supersuit"))


if __name__ == "__main__":
    main()
