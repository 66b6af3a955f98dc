"""A handler's docstring is its help text. mypyc drops docstrings, so then the source is read."""

import ast
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path


def first_line_of_docstring(function: Callable[..., object]) -> str:
    text = function.__doc__ or _docstrings_in(function.__module__).get(function.__name__, "")
    return text.partition("\n")[0]


@cache
def _docstrings_in(module: str) -> dict[str, str]:
    compiled = Path(sys.modules[module].__file__ or "")
    tree = ast.parse(compiled.with_name(module.rpartition(".")[2] + ".py").read_bytes())
    return {
        each.name: ast.get_docstring(each) or "" for each in tree.body if isinstance(each, ast.FunctionDef)
    }
