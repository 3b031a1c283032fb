import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "hf_adaptive_batch"
# None stands for the other files outside of the folders, such as `callback.py`.
LAYERS = [
    "__main__",
    "cli",
    "launch",
    None,
    "trainer",
    "step",
    "checks",
    "estimators",
    "data",
    "cutting",
    "sizing",
    "utils",
]


def test_imports_run_downward_only_and_in_no_cycle():
    def depth(module):
        folder = (*module.split("."), "")[1]
        return LAYERS.index(folder) if folder in LAYERS else LAYERS.index(None)

    imports = {}
    for file in PACKAGE.rglob("*.py"):
        parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
        nodes = [node for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))) if getattr(node, "level", 0)]
        module = ".".join(parts)
        imports[module] = {resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1])) for node in nodes}
        assert all(depth(other) >= depth(module) for other in imports[module]), module
    TopologicalSorter(imports).prepare()  # raises on a cycle
