"""No modules import each other in a circle. Imports under TYPE_CHECKING and in functions count too."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("node", "sentinel", "cluster_admin", "slotwise", "slotwise_kit")


def imports_in(path, modules):
    for statement in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            assert not statement.level, f"{path} has a relative import, which this test cannot follow"
            names = (f"{statement.module}.{alias.name}" for alias in statement.names)
            yield from (name if name in modules else statement.module for name in names)


def check_for_circles(root, packages):
    modules = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for package in packages
        for path in (root / package).rglob("*.py")
    }
    assert modules.keys() >= set(packages)
    graphlib.TopologicalSorter(
        {name: set(imports_in(path, modules)) for name, path in modules.items()}
    ).prepare()


def test_no_modules_import_each_other_in_a_circle():
    check_for_circles(ROOT, PACKAGES)


@pytest.mark.parametrize(
    "hidden", ["if TYPE_CHECKING:\n    from p.a import A", "def f():\n    from p import a"]
)
def test_a_hidden_circle_is_found(tmp_path, hidden):
    (tmp_path / "p").mkdir()
    for name, text in {"__init__": "", "a": "import p.b", "b": hidden}.items():
        (tmp_path / "p" / f"{name}.py").write_text(text)
    with pytest.raises(graphlib.CycleError):
        check_for_circles(tmp_path, ["p"])
