"""The tests of kills, in full: python -m tests.benchmarks.kills"""

import tempfile
from pathlib import Path

from tests.promises.recordings import FORMAT_1_RELEASE
from tests.storage.kills import kill_migrations, kill_writers


def main():
    with tempfile.TemporaryDirectory() as scratch:
        stored = sum(kill_writers(Path(scratch, str(seed)), 100, seed) for seed in range(10))
        print(f"1,000 kills during writes: {stored:,} forecasts stored, each whole, and none lost.")
        part_way = kill_migrations(FORMAT_1_RELEASE, Path(scratch, "migration"), 50)
        print(f"50 kills of the migration from format 1, {part_way} of them part-way: the same rows.")


if __name__ == "__main__":
    main()
