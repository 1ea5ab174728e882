"""The layout and the public surface are what the manual says they are."""

import ast
import re
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import pytest

import pymc_disparity as disp

PACKAGE = Path(disp.__file__).parent
DOCS = Path(__file__).parents[1] / "docs"
DISPATCHERS = {
    "_logprob",
    "_support_point",
    "_change_dist_size",
    "_default_transform",
    "_vectorize_node",
}


@pytest.fixture(scope="module")
def imports():
    """Each ``from module import name`` in the package, after the part that holds it."""
    return [
        (path.relative_to(PACKAGE).parts[0].removesuffix(".py"), node.module, alias.name)
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    ]


def test_imports_point_down_the_manuals_table(imports):
    layout = (DOCS / "contributing.md").read_text(encoding="utf-8").split("## ")[1]
    level = {"__init__": -1} | {
        part: row
        for row, cell in enumerate(re.findall(r"^\| (`.*?) \|", layout, re.MULTILINE))
        for part in re.findall(r"`(\w+)", cell)
    }
    edges = {
        (part, module.split(".")[1])
        for part, module, _ in imports
        if module.startswith("pymc_disparity.")
    }
    assert [(a, b) for a, b in edges if a != b and level[a] >= level[b]] == []


def test_only_dispatchers_are_imported_by_a_private_name(imports):
    assert {name for _, _, name in imports if name.startswith("_")} <= DISPATCHERS


def test_the_public_names_are_those_of_the_reference():
    reference = (DOCS / "api.md").read_text(encoding="utf-8")
    documented = set(re.findall(r"auto\w+:: (?:pymc_disparity\.)?(\w+)", reference))
    visible = {
        name
        for name, value in vars(disp).items()
        if not name.startswith("_") and not isinstance(value, ModuleType)
    }
    assert visible | {"datasets"} == set(disp.__all__) == documented


def test_importing_the_package_loads_no_extra_that_pymc_does_not():
    code = (
        "import sys, arviz, pymc; before = set(sys.modules); import pymc_disparity; "
        "print(*(set(sys.modules) - before))"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "pymc_disparity" in loaded.stdout.split()
    assert not {"matplotlib", "dask", "jax", "nutpie", "bambi"} & set(loaded.stdout.split())
