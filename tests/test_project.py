"""The repository keeps its own rules."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_only_their_own_tests_import_the_benchmarks():
    """What a test shares with a study belongs in ``scenarios/``."""
    others = [
        path
        for folder in ("pymc_disparity", "scenarios", "tests", "docs")
        for path in (ROOT / folder).rglob("*.py")
        if not path.is_relative_to(ROOT / "tests" / "benchmarks")
    ]
    statement = re.compile(r"^\s*(from|import) benchmarks\b", re.MULTILINE)
    assert [path for path in others if statement.search(path.read_text(encoding="utf-8"))] == []


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    cited = re.search(r"^version: (.+)", (ROOT / "CITATION.cff").read_text("utf-8"), re.MULTILINE)
    latest = re.search(r"^## (.+)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)
    assert project["version"] == cited[1] == latest[1]
