"""Each file here is a story whose tests are its steps: they share a release, and run in order."""

import pytest

from tests.cluster.kubernetes import namespace
from tests.cluster.with_pods.installation import Installation


@pytest.fixture(scope="module")
def plant(cluster, site):
    with namespace(cluster, wait_until_gone=True) as space, Installation(space, site) as installed:
        yield installed


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and call.when == "call":
        report.sections.append(("The pods", item.funcargs["plant"].describe()))
    return report
