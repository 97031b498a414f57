"""Quality checks that flag faulty readings.

The rules are this project's own. The thresholds for load were chosen on the five data sets of docs/benchmarks.md, with
none held out.
"""

from loadfc.quality.load import ESTIMATED, FLAGS, flag_load
from loadfc.quality.reporting import usually_reported
from loadfc.quality.weather import impossible_weather

__all__ = ["ESTIMATED", "FLAGS", "flag_load", "impossible_weather", "usually_reported"]
