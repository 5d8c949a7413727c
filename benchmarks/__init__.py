"""Measurements of speed, safety and accuracy. `python -m benchmarks` lists and runs them."""

import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
sys.path.append(str(ROOT / "tests"))  # for its random corridors and independent references
