"""No module imports itself by way of others, not even for types or inside a function."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxpop"


def imported(path, package, modules):
    """Those of `modules` that the file at `path`, which lies in `package`, names in an import."""
    tree = ast.parse(path.read_text("utf-8"))
    if path.name == "__init__.py" and len(package) == 1:
        # The public names are listed for type checkers, and imported only on first use.
        tree.body = [
            node
            for node in tree.body
            if not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING")
        ]
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            above = package[: len(package) + 1 - node.level] if node.level else ()
            source = ".".join(filter(None, [*above, node.module]))
            names = (f"{source}.{alias.name}" for alias in node.names)
            found |= {name if name in modules else source for name in names}
    return found & modules


def circle(folder):
    """The modules on one circle of imports in a package, or none."""
    files = {}
    for path in sorted(folder.rglob("*.py")):
        parts = path.relative_to(folder.parent).with_suffix("").parts
        files[".".join(parts).removesuffix(".__init__")] = path, parts[:-1]
    # A function that is sent to another process imports its own module there, which is no circle.
    graph = {name: imported(*file, set(files) - {name}) for name, file in files.items()}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return []


def test_the_package_has_no_circle_of_imports():
    assert circle(PACKAGE) == []


@pytest.mark.parametrize(
    "back",
    [
        "import small.a",
        "from small import a",
        "from . import a",
        "from .a import name",
        "if TYPE_CHECKING:\n    from small.a import Name",
        "def late():\n    from small.a import name",
    ],
)
def test_every_kind_of_import_can_close_a_circle(back, tmp_path):
    (folder := tmp_path / "small").mkdir()
    (folder / "a.py").write_text("from small.b import name")
    (folder / "b.py").write_text(back)
    assert set(circle(folder)) == {"small.a", "small.b"}
