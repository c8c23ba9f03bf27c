"""Imports point down the layers only, never go in a circle, and leave importing the package light."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from itertools import product
from pathlib import Path

import jaxtraffic

ROOT = Path(jaxtraffic.__file__).parent
LAYERS = {
    (): [
        {"__init__", "__main__", "cli"},
        {"appraisal", "storage"},
        {"plot", "datasets"},
        {"io"},
        {"calibration", "projects"},
        {"design", "robust"},
        {"equilibrium"},
        {"model"},
        {"inputs"},
        {"labels"},
        {"optimize"},
        {"mcp"},
        {"status"},
        {"_programs"},
        {"errors", "_display", "_forking", "_precision", "_records"},
    ],
    ("equilibrium",): [
        {"batch"},
        {"formulations"},
        {"analysis"},
        {"proportionality"},
        {"responses", "periods", "logit", "engine"},
        {"shortest_paths"},
    ],
}
MODULES = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.rglob("*.py")}


def imported_by(module):
    """The package's modules that this one names anywhere, also within functions and for type checkers."""
    package = ".".join(("jaxtraffic", *module[:-1]))
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            base = (
                [resolve_name("." * node.level + (node.module or ""), package)]
                if hasattr(node, "level")
                else []
            )
            for alias in node.names:
                root, *parts = ".".join([*base, alias.name]).split(".")
                files = [tuple(parts), (*parts, "__init__"), tuple(parts[:-1]), (*parts[:-1], "__init__")]
                if root == "jaxtraffic":
                    yield next(file for file in files if file in MODULES)


IMPORTS = [(module, other) for module in MODULES for other in imported_by(module)]


def between_parts(folder):
    """Imports from one file or folder in `folder` to another."""
    depth = len(folder)
    inside = [pair for pair in IMPORTS if all(module[:depth] == folder for module in pair)]
    return [(module[depth], other[depth]) for module, other in inside if module[depth] != other[depth]]


def test_imports_point_down():
    for folder, layers in LAYERS.items():
        depth = {part: number for number, layer in enumerate(layers) for part in layer}
        upward = {pair for pair in product(depth, depth) if depth[pair[1]] < depth[pair[0]]}
        assert not upward & set(between_parts(folder))
        assert {
            module[len(folder)]
            for module in MODULES
            if module[: len(folder)] == folder and (not folder or len(module) > len(folder) + 1)
        } <= depth.keys()


def test_no_files_or_folders_import_each_other():
    for folder in {module[:-1] for module in MODULES}:
        order = TopologicalSorter()
        for importer, imported in between_parts(folder):
            order.add(importer, imported)
        order.prepare()  # Raises an error that lists the circle.
    assert len(IMPORTS) > len(MODULES)


def test_only_one_folder_knows_the_insides_of_jax():
    internal = re.compile(
        r"\b(jax|jaxlib|eqx|equinox)\.(_\w|core\b|extend\b|interpreters\b|experimental\b|internal\b|lib\b)"
        r"|from (jax|equinox) import .*\b(core|extend|interpreters|experimental|internal)\b"
        r"|jaxpr\b|\baval\b|_aval\b|_programs\.\w"
    )
    outside = {module: path for module, path in MODULES.items() if module[0] != "_programs"}
    assert [module for module, path in outside.items() if internal.search(path.read_text("utf-8"))] == []
    assert internal.search(MODULES["_programs", "program"].read_text("utf-8"))


def test_only_the_drivers_ask_whether_a_solve_is_staged():
    asking = {
        module[1:]
        for module, path in MODULES.items()
        if module[0] == "equilibrium" and "is_staging" in path.read_text("utf-8")
    }
    assert asking == {("driver",), ("batch", "solve"), ("progress",)}


def test_heavy_libraries_are_imported_on_first_use():
    script = "import sys, jaxtraffic; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    heavy = "pandas matplotlib scipy.optimize h5py networkx optax pooch numba jinja2 pyogrio shapely pyproj"
    assert not set(heavy.split()) & set(loaded)
