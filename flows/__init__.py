"""The Prefect flows, each of which is a list of stages."""

from pathlib import Path
from pkgutil import extend_path

from flows.name_clashes import check_package_names

# This package would hide a user's folder of the same name that has no `__init__.py`, so its modules are found too.
__path__ += [folder for folder in extend_path(list[str](), __name__) if not Path(folder, "__init__.py").exists()]
check_package_names()
