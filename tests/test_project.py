"""The manual and the examples run, and the source keeps its shape."""

import ast
import re
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib
import pytest

import glmfast as gf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = re.compile(r"```python\n(.*?)```", re.DOTALL)
# A part may import only those before it.
LAYERS = [
    *("_core", "_descent", "_lapack", "_types", "caching", "errors", "options", "plain"),
    *("progress", "runtime", "records", "families", "design", "sources", "formulas", "solver"),
    *("distributions", "results", "fitting", "penalized", "models", "joint"),
    *("inference", "diagnostics", "plots"),
    *("loading", "sklearn"),
]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield
    matplotlib.pyplot.close("all") if "matplotlib.pyplot" in sys.modules else None


@pytest.mark.parametrize(
    "page", [p for p in PAGES if CODE.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_manuals_code_runs_without_a_warning(page, scratch):
    names = {}
    with warnings.catch_warnings(action="error"):
        exec("\n".join(CODE.findall(page.read_text("utf-8"))), names)
    assert "gf" in names


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_the_examples_print_a_summary(path, scratch, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert re.search(r"Converged +yes", capsys.readouterr().out)


def test_the_reference_has_every_public_name():
    listed = set(
        re.findall(
            r"^::: glmfast\.(?:.*\.)?(\w+)$", (ROOT / "docs/reference.md").read_text("utf-8"), re.M
        )
    )
    assert set(gf.__all__) - listed == {"__version__"}


def test_imports_point_one_way():
    package, wrong = Path(gf.__file__).parent, []
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = LAYERS.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("glmfast"):
                parts = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                wrong += [(path.name, part) for part in parts if LAYERS.index(part) > own]
    assert wrong == []


def test_importing_loads_nothing_slow():
    code = "import sys, glmfast; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    ).stdout.split()
    slow = {
        "dask",
        "formulaic",
        "matplotlib",
        "pandas",
        "pyarrow",
        "scipy.special",
        "scipy.stats",
        "sklearn",
        "tqdm",
    }
    assert "glmfast" in loaded and not slow & set(loaded)
