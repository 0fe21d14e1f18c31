"""Runs test files of the installed statsmodels against glmfast.compat, with only imports swapped.

    python ci/statsmodels_suite.py [FILE ...]

By default they are its two files of GLM tests. It then fails if fewer than 700 pass, or if a test
fails that ci/statsmodels_failures.txt does not list with its cause.
"""

import importlib
import re
import shutil
import sys
import tempfile
import types
from pathlib import Path

import pytest
import statsmodels.api

DEFAULT = ["genmod/tests/test_glm.py", "genmod/tests/test_glm_weights.py"]
FEWEST = 700
MIRRORED = (
    "api",
    "formula.api",
    "discrete",
    "discrete.discrete_model",
    "genmod",
    "genmod.families",
    "genmod.families.family",
    "genmod.families.links",
    "genmod.families.varfuncs",
    "genmod.generalized_linear_model",
    "tools.tools",
)


def mirror():
    """Modules with our names, and with statsmodels' own for the rest, such as its data sets."""
    sys.modules["swapped"] = types.ModuleType("swapped")
    sys.modules["swapped"].formula = sys.modules["swapped.formula"] = types.ModuleType("formula")
    for name in MIRRORED:
        theirs, ours = (
            importlib.import_module(f"{own}.{name}") for own in ("statsmodels", "glmfast.compat")
        )
        module = sys.modules[f"swapped.{name}"] = types.ModuleType(name)
        vars(module).update(
            {k: v for own in (theirs, ours) for k, v in vars(own).items() if not k.startswith("__")}
        )
        parent, _, last = f"swapped.{name}".rpartition(".")
        setattr(sys.modules.setdefault(parent, types.ModuleType(parent)), last, module)


def swapped(text):
    names = "|".join(map(re.escape, MIRRORED))
    return re.sub(
        rf"^(\s*(?:from|import) )statsmodels(\.(?:{names}) )", r"\1swapped\2", text, flags=re.M
    )


class Tally:
    def __init__(self):
        self.passed, self.failed = 0, set()

    def pytest_runtest_logreport(self, report):
        self.passed += report.passed and report.when == "call"
        if report.failed:
            self.failed.add(report.nodeid.partition("::")[2])


def run(files, options):
    root, tally = Path(statsmodels.api.__file__).parent, Tally()
    with tempfile.TemporaryDirectory() as folder:
        paths = []
        for source in (root / name for name in files):
            package = Path(folder, "_".join(source.parent.relative_to(root).parts))
            if not package.exists():
                shutil.copytree(
                    source.parent, package, ignore=shutil.ignore_patterns("__pycache__")
                )
            paths.append(package / source.name)
            paths[-1].write_text(swapped(source.read_text("utf-8")), "utf-8")
        settings = [
            "-q",
            "-p",
            "no:cacheprovider",
            "-p",
            "statsmodels.conftest",
            "--disable-warnings",
        ]
        pytest.main(
            [*settings, "-o", "addopts=", "--rootdir", folder, *options, *map(str, paths)], [tally]
        )
    return tally


def main():
    mirror()
    files = [own for own in sys.argv[1:] if own.endswith(".py")]
    tally = run(files or DEFAULT, [own for own in sys.argv[1:] if own not in files] or ["--tb=no"])
    if files:
        return bool(tally.failed)
    lines = Path(__file__).with_name("statsmodels_failures.txt").read_text("utf-8").splitlines()
    known = tuple(line.strip() for line in lines if line.startswith("    "))
    unlisted = sorted(name for name in tally.failed if not name.startswith(known))
    print(f"{tally.passed} pass. Failures without a listed cause: {unlisted or 'none'}.")
    return tally.passed < FEWEST or bool(unlisted)


if __name__ == "__main__":
    sys.exit(main())
