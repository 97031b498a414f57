"""Another release of Prefect may change whatever it does not make public."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_nothing_private_is_imported_from_prefect():
    names = [
        f"{getattr(node, 'module', None) or ''}.{alias.name}".lstrip(".")
        for package in ("deployments", "flows", "tasks")
        for path in (ROOT / package).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    ]
    own = [name for name in names if name.startswith("prefect")]
    assert "prefect.flow" in own
    assert [name for name in own if "._" in name or "Worker" in name] == []
