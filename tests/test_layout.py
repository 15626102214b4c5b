"""The package keeps the shape that docs/reference/architecture.md gives it."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxfish as jf

PACKAGE = Path(jf.__file__).parent
LAYERS = [
    "inference",
    "biology",
    "data",
    "models",
    "plots",
    "analysis",
    "advice",
    "storage",
    "report",
]
LAYERS += ["simulation", "fitting", "sampling", "assessment", "loading", "cli"]


def parts_imported(node):
    """Yield the part of the package that each import within a node names, however it is written."""
    for each in ast.walk(node):
        if isinstance(each, ast.ImportFrom):
            assert each.level == 0, "a relative import would escape this test"
            names = [f"{each.module}.{alias.name}" for alias in each.names]
        else:
            names = [alias.name for alias in each.names] if isinstance(each, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("jaxfish."))


def test_imports_are_found_however_they_are_written():
    code = "from jaxfish import cli\ndef f():\n    import jaxfish.plots.mse, numpy"
    assert list(parts_imported(ast.parse(code))) == ["cli", "plots"]


def test_imports_point_down():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        imported = set(parts_imported(ast.parse(path.read_text(encoding="utf-8"))))
        assert own not in LAYERS or not imported & set(LAYERS[LAYERS.index(own) + 1 :]), path


def test_the_engine_imports_nothing_about_fish():
    for path in (PACKAGE / "inference").rglob("*.py"):
        imported = set(parts_imported(ast.parse(path.read_text(encoding="utf-8"))))
        assert imported <= {"inference", "aliases", "errors", "version"}, path


@pytest.mark.parametrize("model", ["aspm", "surplus"])
def test_a_built_in_stock_model_uses_public_names_only(model):
    tree = ast.parse((PACKAGE / "models" / model / "equations.py").read_text(encoding="utf-8"))
    public = {"jaxfish": jf.__all__, "jaxfish.densities": jf.densities.__all__}
    used = [x for x in ast.walk(tree) if isinstance(x, ast.ImportFrom) and "jaxfish" in x.module]
    assert used
    for each in used:
        assert {name.name for name in each.names} <= set(public[each.module])
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and re.fullmatch(r"biology[\w.]*", ast.unparse(node)):
            owner = eval(ast.unparse(node.value), {"biology": jf.biology})
            assert node.attr in owner.__all__


def test_importing_leaves_the_garbage_collector_alone():
    code = (
        "import gc; state = lambda: (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count());"
        "before = state(); from jaxfish import *; import jaxfish.cli.main; assert state() == before"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
