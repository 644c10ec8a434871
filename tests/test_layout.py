import ast

from helpers import ROOT

ORDER = ["_trees", "_numbers", "_status", "_compile", "_precision", "_tangents", "_display", "_model", "_solver"]
ORDER += [
    "_formulation",
    "_methods",
    "_search",
    "_audit",
    "_levels",
    "_core",
    "_solution",
    "_solve",
    "_analysis",
    "_sweep",
    "__init__",
]


def test_imports_point_one_way():
    for path in (ROOT / "fgpjax").rglob("*.py"):
        parts = path.relative_to(ROOT / "fgpjax").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                imported = node.module.partition(".")[0]
                assert ORDER.index(imported) < ORDER.index(parts[0]), f"{path} imports {imported}"
                assert (parts[0], imported) != ("_solver", "_model")
