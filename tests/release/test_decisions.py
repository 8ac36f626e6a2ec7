"""Each example decides and prices as the releases did, under each policy."""

import pytest

from tests.release import runs
from tests.release.compare import assert_kept
from tests.release.versions import PINNED, TODAY

CONFIGS = [config for release in PINNED for config in sorted(release.glob("runs/*.toml"))]


@pytest.mark.parametrize("config", CONFIGS, ids=lambda c: f"{c.parents[1].name}-{c.stem}")
def test_the_same_requests_get_the_same_vmis_at_the_same_prices(config, tmp_path):
    pinned = runs.read_decisions(config.with_suffix(".csv"))

    runs.decide(TODAY, config, tmp_path / "decisions.csv")

    today = runs.read_decisions(tmp_path / "decisions.csv")
    assert len(today) == len(pinned)
    assert_kept(pinned, today)
