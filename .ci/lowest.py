"""The lowest versions that pyproject.toml allows, for `check-install lowest`.

lowest.py requirements   prints each direct dependency at its lower bound, and the `dev` tools
lowest.py preferences    prints the lines of pins.txt for all other packages
lowest.py verify         fails unless this Python has exactly the lower bounds
"""

import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).resolve().parents[1]


def lower_bounds(declared: list[str]) -> dict[str, Version]:
    bounds = {}
    for requirement in map(Requirement, declared):
        if requirement.marker and not requirement.marker.evaluate():
            continue
        floors = [Version(clause.version) for clause in requirement.specifier if clause.operator in (">=", "~=", "==")]
        if not floors:
            sys.exit(f"pyproject.toml: {requirement} needs a lower bound (>=)")
        bounds[canonicalize_name(requirement.name)] = max(floors)
    return bounds


def main() -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    tools = extras.pop("dev")
    del extras["chronos"]  # gigabytes; its bounds are the releases in pins.txt, which `make test-chronos` tests
    declared = project["dependencies"] + [line for extra in extras.values() for line in extra]
    bounds = lower_bounds(declared)

    match sys.argv[1:]:
        case ["requirements"]:
            print(*declared, *(f"{name}=={bound}" for name, bound in bounds.items()), *tools, sep="\n")
        case ["preferences"]:
            pins = (ROOT / "pins.txt").read_text().splitlines()
            print(*(pin for pin in pins if canonicalize_name(pin.partition("==")[0]) not in bounds), sep="\n")
        case ["verify"]:
            if wrong := [name for name, bound in bounds.items() if Version(version(name)) != bound]:
                sys.exit("\n".join(f"{name} is {version(name)}, not its lower bound {bounds[name]}" for name in wrong))
            print("At their lower bounds:", ", ".join(f"{name} {version(name)}" for name in bounds))
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
