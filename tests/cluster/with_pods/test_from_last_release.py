"""A running installation of the last release, upgraded under traffic."""

import pytest

from tests.cluster.kubernetes import RELEASE
from tests.cluster.site import LAST_RELEASE
from tests.cluster.with_pods.installation import SITE_VALUES
from tests.release import released

pytestmark = pytest.mark.timeout(3600)


def test_the_manuals_upgrade_keeps_its_leases_and_its_password(plant):
    site = plant.site
    if not site.released_tag:
        pytest.skip("name the last release's image with --released-tag")
    image = {"image": {"repository": site.repository, "tag": site.released_tag}}
    chart = released.checkout(LAST_RELEASE) / "helm"
    plant.space.helm(
        "install", RELEASE, chart, "--wait", "--timeout=15m", values=SITE_VALUES | image
    )
    plant.connect()
    held = plant.lease("example", "holder", "--deadline-ms 1")["lease_id"]
    plant.start_traffic("example", deadline_ms=2)
    (old,) = plant.space.pods("broker")

    plant.follow("Upgrading")

    (new,) = plant.space.pods("broker")
    assert len({pod["status"]["containerStatuses"][0]["imageID"] for pod in (old, new)}) == 2
    assert plant.is_serving()
    assert plant.live_leases("example", "holder") == [held]
    assert plant.space.password() == plant.password
    plant.assert_books_agree()
