"""The releases that `record.py` has recorded."""

import json
from pathlib import Path

from tests.promises import checkout


class Release:
    """One folder that `record.py` wrote."""

    def __init__(self, folder):
        self.folder, self.commit = folder, folder.name
        self.offered = json.loads((folder / "interface.json").read_text(encoding="utf-8"))

    def unpack(self, target):
        checkout.unpack((self.folder / "sites.tar.xz").read_bytes(), target)
        return target


RELEASES = [Release(path.parent) for path in sorted(Path(__file__).parent.glob("releases/*/interface.json"))]
assert RELEASES, "no release is recorded"
(FORMAT_1_RELEASE,) = [release for release in RELEASES if release.commit == "f043692"]
