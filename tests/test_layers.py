import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import lwr_gym

PACKAGE = Path(lwr_gym.__file__).parent
HELPERS = ["arrays", "files", "limits", "checks", "text", "extras", "compiling", "jit", "threads"]
ORDER = [
    *(*HELPERS, "notes"),
    *("flux", "plant", "scenario", "tables", "stored"),
    *("pictures", "control", "shields", "planning", "sumo"),
    *("roads", "envs", "safety_filter", "multi_agent", "policies", "sb3", "differentiable"),
    *("evaluation", "overview", "training", "data", "importing", "__init__", "cli", "__main__"),
]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """Wherever they stand, inside functions too. A name counts as the module that holds it."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            named = (f"{node.module}.{name.name}" for name in node.names)
            yield from (name if name in MODULES else node.module for name in named)


IMPORTS = {module: set(imports(module)) for module in MODULES}


def layer(module):
    return MODULES[module].relative_to(PACKAGE).parts[0].removesuffix(".py")


def test_imports_run_one_way():
    upward = [
        (module, other)
        for module, others in IMPORTS.items()
        for other in others & MODULES.keys()
        if ORDER.index(layer(other)) > ORDER.index(layer(module))
    ]
    assert not upward


def test_no_modules_import_each_other():
    assert set(TopologicalSorter(IMPORTS).static_order()) >= MODULES.keys()  # or a CycleError


@pytest.mark.parametrize(
    ("library", "layers"),
    [
        ("gymnasium", ORDER[ORDER.index("envs") :]),
        ("matplotlib", ["pictures"]),
        ("tomllib", ["stored", "training"]),
    ],
)
def test_a_library_stays_in_its_rooms(library, layers):
    users = {m for m, others in IMPORTS.items() if library in {o.split(".")[0] for o in others}}
    assert {layer(module) for module in users} <= set(layers)


@pytest.mark.parametrize(
    "path", [p for p in MODULES.values() if "@kernel(" in p.read_text("utf-8")]
)
def test_compiled_code_lives_where_the_cache_digest_looks(path):
    assert path.relative_to(PACKAGE).match("*/*kernel.py")
