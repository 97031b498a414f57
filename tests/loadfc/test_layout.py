"""The top level of `loadfc` stays small, so that a newcomer can find their way."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[2] / "loadfc"


def defines_something(path):
    return any(isinstance(node, ast.ClassDef | ast.FunctionDef) for node in ast.parse(path.read_bytes()).body)


def test_at_most_five_top_level_modules_define_classes_or_functions():
    modules = [path.name for path in PACKAGE.glob("*.py") if defines_something(path)]
    assert 0 < len(modules) <= 5, modules
