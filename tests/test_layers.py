import ast
from pathlib import Path

import pytest

import lwr_gym

PACKAGE = Path(lwr_gym.__file__).parent
HELPERS = ["arrays", "limits", "checks", "extras", "files", "jit", "palette", "threads"]
ORDER = [
    *HELPERS,
    *("flux", "plant", "scenario", "control", "shields", "planning", "sumo", "envs"),
    *("safety_filter", "multi_agent", "policies", "sb3", "differentiable", "evaluation", "plots"),
    *("training", "data", "__init__", "__version__", "cli", "__main__"),
]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("lwr_gym"):
            yield from (f"{node.module}.{name.name}".split(".")[1] for name in node.names)


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for other in imported_layers(path):
            assert ORDER.index(other) <= ORDER.index(layer), f"{path} imports {other}"


@pytest.mark.parametrize(
    "path", [p for p in PACKAGE.rglob("*.py") if "@kernel(" in p.read_text("utf-8")]
)
def test_compiled_code_lives_where_the_cache_digest_looks(path):
    assert path.relative_to(PACKAGE).match("*/*kernel.py")
