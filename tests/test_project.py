"""The manual and the examples run, and the source keeps its shape."""

import ast
import collections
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
WITH_OUTPUT = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.S)
# A part may import only those before it.
LAYERS = [
    *("_core", "_descent", "_lapack", "_types", "caching", "errors", "options", "plain"),
    *(
        "priors",
        "progress",
        "runtime",
        "records",
        "families",
        "design",
        "sources",
        "formulas",
        "solver",
    ),
    *("distributions", "results", "fitting", "penalized", "models", "joint"),
    *("inference", "diagnostics", "plots"),
    *("loading", "_deferred", "sklearn", "compat"),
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
def test_the_manuals_code_runs_without_a_warning_and_prints_what_it_shows(page, scratch, capsys):
    names = {}
    for code, shown in WITH_OUTPUT.findall(page.read_text("utf-8")):
        with warnings.catch_warnings(action="error"):
            exec(code, names)
        printed = capsys.readouterr().out
        if shown:
            near = [w if isinstance(w, str) else pytest.approx(w, 1e-3) for w in words_of(shown)]
            assert words_of(printed) == near
    assert "gf" in names


def words_of(text):
    """With numbers as numbers, as their last digits may depend on the processor."""
    words = re.sub(r"[-=]{4,}", "", text).split()
    return [float(own) if re.fullmatch(r"-?[\d.]*\d(e.\d+)?", own) else own for own in words]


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
        "glmfast.inference",
        "glmfast.solver.mixed.solve",
        "matplotlib",
        "pandas",
        "pyarrow",
        "scipy.special",
        "scipy.stats",
        "sklearn",
        "tqdm",
    }
    assert "glmfast" in loaded and not slow & set(loaded)


@pytest.mark.parametrize(
    "path",
    [
        "inference.bootstrap.Bootstrap",
        "penalized.fit.PenalizedFit",
        "joint.ordinal.OrdinalFit",
        "results.many.Fits",
        "plots.qq",
    ],
)
def test_a_public_path_is_there_at_its_first_use(path):
    code = f"import glmfast; print(glmfast.{path}.__name__)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert printed.strip() == path.split(".")[-1]


def sources(*folders):
    package = Path(gf.__file__).parent
    paths = [path for folder in folders for path in (package / folder).rglob("*.py")]
    return {path: ast.parse(path.read_text("utf-8")) for path in paths}


def test_functions_of_a_fit_see_only_its_parts():
    classes = {
        node.name
        for tree in sources("models", "penalized").values()
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
    } - {"Path"} | {"ClassFit", "CountFit", "JointModel"}
    wrong = []
    for folder in ("inference", "diagnostics", "plots"):
        trees = sources(folder)
        nodes = [(path.name, node) for path, tree in trees.items() for node in ast.walk(tree)]
        own = {n.name for _, n in nodes if isinstance(n, ast.FunctionDef)} | {
            n.attr
            for _, n in nodes
            if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)
        }
        own |= {getattr(n.target, "id", "") for _, n in nodes if isinstance(n, ast.AnnAssign)}
        own |= {"_make", "_replace", "__name__", "__init__"}
        for name, node in nodes:
            if isinstance(node, ast.Attribute):
                is_foreign = node.attr.startswith("_") and node.attr not in own
                wrong += (
                    [(name, node.attr)] if is_foreign or node.attr in ("firth", "model") else []
                )
            elif isinstance(node, ast.alias) and node.name in classes:
                wrong.append((name, node.name))
    assert "PenalizedFit" in classes and wrong == []


def test_each_class_name_has_one_meaning():
    names = collections.Counter(
        node.name
        for path, tree in sources("").items()
        if "compat" not in path.parts  # which has statsmodels' names
        for node in tree.body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert [name for name, count in names.items() if count > 1] == []
