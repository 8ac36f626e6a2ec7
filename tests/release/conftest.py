import pytest

from tests.release.versions import PINNED


@pytest.fixture(scope="module", params=PINNED, ids=lambda folder: folder.name)
def release(request):
    """The folder of each pinned release in turn."""
    return request.param
