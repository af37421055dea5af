"""Imports run one way, and only the upper layers know PyMC."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import fsbgl_pymc as fs

PACKAGE = Path(fs.__file__).parent
LAYERS = [
    {"_cgroups"},
    {"_types", "_version", "_memory", "_threads", "_files", "_jit", "_lanes"},
    {"_recent"},
    {"_geometry", "_aliases", "_folds"},
    {"_data"},
    {"_bases", "_maps", "_draws"},
    {"_mean", "_small_scale"},
    {"_algebra"},
    {"_model"},
    {"_graph", "_prediction"},
    {"_pymc"},
    {"_fitting"},
    {"plots"},
    {"__init__"},
    {"_command"},
    {"__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imports(path):
    """The dotted parts of every module that a file imports, anywhere in it."""
    package = path.relative_to(PACKAGE.parent).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = [*base, *(node.module.split(".") if node.module else ())]
            yield from ([*module, alias.name] for alias in node.names)


@pytest.mark.slow
def test_imports_run_one_way():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *rest in imports(path):
            if top in ("pymc", "pytensor", "arviz"):
                other = "_pymc"
            elif top == PACKAGE.name:
                other = rest[0] if rest and rest[0] in HEIGHT else "__init__"
            else:
                continue
            if other != own and HEIGHT[other] >= HEIGHT[own]:
                wrong.append(f"{path.relative_to(PACKAGE)} imports {'.'.join([top, *rest])}")
    assert not wrong


@pytest.mark.slow
def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    files = {}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        files[parts[:-1] if parts[-1] == "__init__" else parts] = path

    def file_of(parts):
        """That of the module itself, or of the module that holds the name."""
        return files.get(tuple(parts)) or files.get(tuple(parts[:-1]))

    needs = {path: set(filter(None, map(file_of, imports(path)))) for path in files.values()}
    assert PACKAGE / "_fitting" / "result.py" in needs[PACKAGE / "_fitting" / "api.py"]
    graphlib.TopologicalSorter(needs).prepare()  # its error lists the circle


@pytest.mark.slow
def test_reading_data_does_not_wait_for_pymc():
    code = "import sys, fsbgl_pymc as fs; fs.open_fields, fs.Needlets; print('pymc' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_every_public_name_exists_and_is_documented():
    manual = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    for name in set(fs.__all__) - {"__version__"}:
        assert getattr(fs, name).__doc__ and re.search(rf"^\.\. auto\w+:: {name}\b", manual, re.M)
    with pytest.raises(AttributeError, match="no attribute 'Fields'"):
        fs.Fields  # noqa: B018
