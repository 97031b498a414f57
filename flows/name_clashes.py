"""Detects a user's module that has the same name as one of loadfc's, such as `tasks.py`.

This module imports only the standard library, since any package of loadfc may be the hidden one.
"""

import sys
from importlib.util import find_spec
from pathlib import Path
from pkgutil import iter_modules

_ROOT = Path(__file__).resolve().parents[1]
_REMEDY = "Rename it, or install loadfc in a virtual environment of its own and run it from another folder."


def check_package_names() -> None:
    """Raise `ImportError` if a user's module hides a package that the flows need, or is hidden by a module in one."""
    for name in ("flows", "tasks", "storage"):
        spec = find_spec(name)
        if spec and spec.origin and Path(spec.origin).resolve().parent != _ROOT / name:
            raise ImportError(f"{spec.origin} hides loadfc's package `{name}`. {_REMEDY}", name=name)
        modules = {module.name for module in iter_modules([str(_ROOT / name)])}
        for folder in (Path(entry, name).absolute() for entry in sys.path):
            for path in () if (folder / "__init__.py").exists() else folder.glob("*.py"):
                if path.stem in modules:
                    raise ImportError(f"{path} is hidden by loadfc's module `{name}.{path.stem}`. {_REMEDY}", name=name)
