"""The wording of errors."""

from loadfc.errors import summarize


def test_a_summary_ends_with_the_first_line():
    assert summarize(OSError("No connection.\nCheck it. Or not.")) == "OSError: No connection"
