"""How keys and elements are kept is known only inside node/store."""

import ast
from pathlib import Path

import pytest

from node.store.keyspace import Keyspace

NODE = Path(__file__).parents[3] / "node"
STORE = [ast.parse(path.read_text()) for path in NODE.glob("store/**/*.py")]
PRIVATE = {
    node.attr
    for tree in STORE
    for node in ast.walk(tree)
    if isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.startswith("__")
}
LAYOUTS = ("key_index", "chunked_list", "score_runs", "score_tree", "table")
# Client tracking keeps a table of its own, which holds no data.
ALLOWED = {"server/tracking.py": ["node.store.table"]}


def intrusions(source):
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and node.attr in PRIVATE and ast.unparse(node.value) != "self":
            found.append(ast.unparse(node))
        elif isinstance(node, (ast.Import, ast.ImportFrom)):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            paths = {".".join((prefix + alias.name).split(".")[:3]) for alias in node.names}
            found += paths & {f"node.store.{layout}" for layout in LAYOUTS}
    return found


def test_no_code_outside_the_store_reaches_in():
    outside = [path for path in NODE.rglob("*.py") if NODE / "store" not in path.parents]
    found = {str(path.relative_to(NODE)): intrusions(path.read_text()) for path in outside}
    assert {name: each for name, each in found.items() if each} == ALLOWED


@pytest.mark.parametrize(
    "line",
    ["call.db._keys.size", "self._db._stamps", "value._table", "from node.store import key_index"],
)
def test_reaching_in_is_noticed(line):
    assert intrusions(line)


def test_a_database_has_no_public_table():
    (db,) = Keyspace(1).databases
    kinds = {type(getattr(db, name)).__module__ for name in dir(db) if not name.startswith("_")}
    assert "node.store.keyspace" in kinds
    assert kinds.isdisjoint(f"node.store.{layout}" for layout in LAYOUTS)
