import pytest


@pytest.fixture
def count(request, capsys):
    """`count(leases=3)` shows what a test that passes has been through."""

    def show(**counts):
        with capsys.disabled():
            print(
                f"\n{request.node.name}: "
                + ", ".join(f"{n:,} {what}" for what, n in counts.items())
            )

    return show
