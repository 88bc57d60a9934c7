"""Imports run one way, and the public names are few and all there."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pfleak

PACKAGE = Path(pfleak.__file__).parent
LAYERS = [
    *("errors", "compiling", "arrays", "bundles", "files", "memory", "settings", "parallel", "events"),
    *("estimation", "pipeline", "records", "signals", "hydraulics", "datasets", "identification"),
    *("preparation", "checks", "tracking", "detection", "methods", "learning"),
    *("archive", "monitoring", "studies", "evaluation", "report", "cli", "__main__"),
]


def imports(path):
    """The pfleak modules that a file imports, each with whether it does so inside a function."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    lazy = {inner for node in ast.walk(tree) if isinstance(node, ast.FunctionDef) for inner in ast.walk(node)}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                parts = (prefix + alias.name).split(".")
                while parts and parts[0] == "pfleak" and ".".join(parts) not in MODULES:
                    parts.pop()
                if len(parts) > 1 and parts[0] == "pfleak":
                    yield ".".join(parts), node in lazy


MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def layer(module):
    return LAYERS.index(module.split(".")[1])


def test_each_folder_imports_only_from_those_above_it():
    upward = [
        (module, target)
        for module, path in MODULES.items()
        if module != "pfleak"
        for target, lazy in imports(path)
        # Results draw and print themselves by importing `report` when asked to.
        if layer(target) > layer(module) and not (lazy and target.startswith("pfleak.report"))
    ]
    assert upward == []


def test_no_import_cycle():
    graph = {
        module: {target for target, lazy in imports(path) if not lazy} for module, path in MODULES.items()
    }
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(pfleak, name).__doc__ for name in pfleak.__all__)


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, pfleak; print(*sorted({'numba', 'pandas', 'matplotlib', 'scipy'} & set(sys.modules)))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "\n"
    )
