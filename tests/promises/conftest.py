import pytest

from tests.promises import interface
from tests.promises.recordings import RELEASES


@pytest.fixture(scope="module", params=RELEASES, ids=lambda release: release.commit)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def command():
    return interface.Command()
