import pytest

from tests.support.recordings import CLIENT, CLIENT6, SERVER, SERVER6, Bench


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path)


@pytest.fixture(params=[(CLIENT, SERVER), (CLIENT6, SERVER6)], ids=["IPv4", "IPv6"])
def hosts(request):
    return request.param
