"""What differs from one cluster to the next, where the manual has a placeholder."""

from dataclasses import dataclass

from tests.release.released import RELEASES

*_, LAST_RELEASE = RELEASES.values()


@dataclass(frozen=True)
class Site:
    repository: str
    tag: str
    released_tag: str | None
    database_url: str | None
    # The node that the tests may drain. No node of a user's cluster is theirs.
    own_node: str | None

    @property
    def placeholders(self) -> dict[str, str]:
        return {
            "registry.example.com/fogbroker": self.repository,
            "registry.example.com/workers:1": f"{self.repository}:{self.tag}",
            "postgresql://fogbroker:PASSWORD@db/fogbroker": self.database_url or "",
            "TAG": self.tag,
            "site: plant": "kubernetes.io/os: linux",
        }
