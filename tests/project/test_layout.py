import ast
import collections
import graphlib
import re

import pytest
from helpers import ROOT

pytestmark = pytest.mark.quick

SOURCES = sorted((ROOT / "fgpjax").rglob("*.py"))
ORDER = [
    "_base",
    "_jax",
    "_model",
    "_problem",
    "_certify",
    "_engines",
    "_diff",
    "_reformulate",
    "_methods",
    "_solve",
    "_analysis",
    "_sweep",
    "_hedge",
    "_files",
    "_report",
    "_compat",
    "__init__",
]
INTERNALS = re.compile(
    r"\bjax\.(core|extend|interpreters|lib|experimental|_\w+)\b|\bjaxlib\.\w|jaxpr(?!s)|Jaxpr|\.(aval|eqns|primitive)\b"
    r"|\bTracer\b|\bxla_\w+|__version"
)


def parts_imported_by(path):
    depth = len(path.relative_to(ROOT / "fgpjax").parts)
    nodes = ast.walk(ast.parse(path.read_text()))
    return {node.module.partition(".")[0] for node in nodes if isinstance(node, ast.ImportFrom) and node.level == depth}


def test_imports_point_one_way():
    for path in SOURCES:
        part = path.relative_to(ROOT / "fgpjax").with_suffix("").parts[0]
        for imported in parts_imported_by(path):
            assert ORDER.index(imported) < ORDER.index(part), f"{path} imports {imported}"


@pytest.mark.parametrize("part", ["_problem", "_certify", "_engines", "_diff"])
def test_what_works_on_the_problem_record_knows_nothing_of_models_or_methods(part):
    imported = {name for path in (ROOT / "fgpjax" / part).rglob("*.py") for name in parts_imported_by(path)}
    assert "_base" in imported and not imported & {"_model", "_reformulate", "_methods"}


def test_the_modules_of_a_part_import_each_other_in_no_circle():
    graph = {}
    for path in SOURCES:
        imports = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        graph[path] = {path.with_name(f"{node.module}.py") for node in imports if node.level == 1}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert set(order) >= set(SOURCES)


def test_a_name_that_modules_may_share_is_given_to_one_class():
    classes = [node for path in SOURCES for node in ast.parse(path.read_text()).body if isinstance(node, ast.ClassDef)]
    counts = collections.Counter(each.name for each in classes if not each.name.startswith("_"))
    assert counts and [name for name, count in counts.items() if count > 1] == []


def test_a_solution_knows_nothing_of_solving():
    assert parts_imported_by(ROOT / "fgpjax/_solve/solution.py") == {"_base", "_jax", "_model"}


def internals_in(source):
    """What some code uses of JAX that can change with its version, however it is imported."""
    nodes = ast.walk(ast.parse(source))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom) and not node.level]
    spelt_out = [f"{node.module}.{alias.name}" for node in imports for alias in node.names]
    return [match[0] for match in INTERNALS.finditer("\n".join([source, *spelt_out]))]


@pytest.mark.parametrize(
    "source", ["from jax import core", "import jax._src.config", "jax.make_jaxpr(f)", "jax.__version__", "x.aval"]
)
def test_a_use_of_internals_is_recognised(source):
    assert internals_in(source)


def test_jaxs_internals_are_used_in_one_package_only():
    for path in SOURCES:
        if "_jax" not in path.relative_to(ROOT).parts:
            assert not internals_in(path.read_text()), path


def test_code_for_both_backends_changes_no_array_in_place():
    """`a += b` makes a new array in JAX, and in NumPy would change one that others hold. Lists may grow."""
    for path in SOURCES:
        source = path.read_text()
        if "xp." in source and not {"_base", "_jax", "_model", "highs"} & set(path.parts):
            changes = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.AugAssign)]
            assert all(ast.unparse(node.value).startswith("[") for node in changes), path
