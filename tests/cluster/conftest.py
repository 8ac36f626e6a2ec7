"""The cluster that the tests run on: one that they start, unless the command line names another."""

from contextlib import ExitStack

import pytest

from tests.cluster import node, node_images
from tests.cluster.control_plane import start_control_plane
from tests.cluster.kubernetes import named_cluster, namespace
from tests.cluster.sandbox import sandbox
from tests.cluster.site import LAST_RELEASE, Site

# Those that need a node. Only `make cluster` collects them.
_WITH_PODS = "with_pods"


def pytest_addoption(parser):
    add = parser.getgroup("cluster").addoption
    add("--with-pods", action="store_true", help="Run the tests that need a node too.")
    add("--kube-context", help="Test on this context's cluster, in namespaces of the tests' own.")
    add("--image", metavar="REPOSITORY:TAG", help="This checkout's image, on that cluster.")
    add("--released-tag", help="The tag of the last release's image, in the same repository.")
    add("--database", metavar="URL", help="An empty PostgreSQL database that its pods can reach.")


def pytest_ignore_collect(collection_path, config):
    return (collection_path.name == _WITH_PODS and not config.getoption("--with-pods")) or None


def pytest_configure(config):
    given = [config.getoption(name) for name in ("--image", "--released-tag", "--database")]
    if config.getoption("--kube-context"):
        if config.getoption("--with-pods") and ":" not in (given[0] or "").rpartition("/")[2]:
            raise pytest.UsageError("--kube-context needs --image REPOSITORY:TAG")
    elif any(given):
        raise pytest.UsageError("--image, --released-tag and --database need --kube-context")


@pytest.fixture(scope="session")
def box(pytestconfig):
    """The sandbox of the tests' own cluster, or None on a cluster that was named."""
    with ExitStack() as stack:
        yield None if pytestconfig.getoption("--kube-context") else stack.enter_context(sandbox())


@pytest.fixture(scope="session")
def cluster(box, pytestconfig):
    if box:
        yield start_control_plane(box)
    else:
        with named_cluster(pytestconfig.getoption("--kube-context")) as named:
            yield named


@pytest.fixture(scope="session")
def site(box, cluster, pytestconfig):
    """What pods need: a node, images and a database."""
    if not box:
        repository, _, tag = pytestconfig.getoption("--image").rpartition(":")
        released_tag, database = map(pytestconfig.getoption, ("--released-tag", "--database"))
        return Site(repository, tag, released_tag, database, own_node=None)
    node.add_node(box, cluster, node_images.write_images(box.folder, LAST_RELEASE))
    tags = node_images.TAG, node_images.RELEASED_TAG
    return Site(node_images.REPOSITORY, *tags, node.start_postgres(box), own_node=node.NODE)


@pytest.fixture
def space(box, cluster):
    """An empty namespace."""
    with namespace(cluster, wait_until_gone=not box) as own:
        yield own
