"""Each example decides and prices as the release did, under each policy."""

import pytest

from tests.release import runs
from tests.release.compare import assert_kept
from tests.release.versions import TODAY


@pytest.mark.parametrize("run", runs.RUNS, ids="-".join)
def test_the_same_requests_get_the_same_vmis_at_the_same_prices(release, run, tmp_path):
    pinned = runs.read_decisions(release / f"runs/{'-'.join(run)}.csv")

    runs.decide(TODAY, release / "runs", *run, tmp_path / "decisions.csv")

    today = runs.read_decisions(tmp_path / "decisions.csv")
    assert len(today) == len(pinned)
    assert_kept(pinned, today)
