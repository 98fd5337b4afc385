import ast
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import fpmodel as fp

PACKAGE = Path(fp.__file__).parent
LAYERS = [
    {"base"},
    {"compiled"},
    {"data"},
    {"model"},
    {"marginal"},
    {"amcem", "posterior"},
    {"results"},
    {"storage"},
    {"fitting"},
    {"evaluation"},
    {"cli", "plot", "testing"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imported_names(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imported_heights(source):
    """The layer of each import from the package; the package itself is above them all."""
    for parts in (name.split(".") for name in imported_names(source)):
        if parts[0] == "fpmodel":
            yield HEIGHT.get(parts[1] if len(parts) > 1 else "", len(LAYERS) - 1)


def test_imports_point_down():
    files = list(PACKAGE.glob("*/**/*.py"))
    assert len(files) > len(LAYERS)
    for file in files:
        own = HEIGHT[file.relative_to(PACKAGE).parts[0]]
        assert max(imported_heights(file.read_text("utf-8")), default=0) <= own, file


@pytest.mark.slow(strict=True)
def test_neither_packages_nor_modules_import_in_a_circle():
    files = {
        ".".join(f.relative_to(PACKAGE.parent).with_suffix("").parts): f
        for f in PACKAGE.glob("*/**/*.py")
    }
    modules, packages = {}, defaultdict(set)
    for name, file in files.items():
        found = {each.rpartition(".")[0] for each in imported_names(file.read_text("utf-8"))}
        modules[name] = (found | set(imported_names(file.read_text("utf-8")))) & files.keys()
        own = name.split(".")[1]
        packages[own] |= {each.split(".")[1] for each in found if each.startswith("fpmodel.")} - {
            own
        }
    assert modules["fpmodel.fitting.runner"]
    assert packages["amcem"] >= {"marginal"}
    for graph in (modules, packages):
        TopologicalSorter(graph).prepare()


def test_an_upward_import_would_be_seen():
    source = "def f():\n    from fpmodel.fitting.runner import AMCEM\n    from fpmodel import Fit"
    assert list(imported_heights(source)) == [HEIGHT["fitting"], HEIGHT["cli"]]


@pytest.mark.slow(strict=True)
def test_import_loads_neither_arviz_nor_matplotlib():
    code = "import sys, fpmodel; fpmodel.AMCEM, fpmodel.bootstrap; "
    code += "print([m for m in ('arviz', 'matplotlib') if m in sys.modules])"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout.strip() == "[]"
