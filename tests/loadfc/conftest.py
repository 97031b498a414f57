import pytest


@pytest.fixture(scope="module")
def long_form():
    """Whether to run an accuracy test at full length, which tests/benchmarks/accuracy_checks.py does."""
    return False
