"""The ways to start loadfc: the command line, the service, presets and the demo. This code is internal."""

from pathlib import Path
from pkgutil import extend_path

# This package would hide a user's folder of the same name that has no `__init__.py`, so its modules are found too.
__path__ += [folder for folder in extend_path(list[str](), __name__) if not Path(folder, "__init__.py").exists()]
