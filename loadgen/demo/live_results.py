"""What the live demonstration counts: for each row that it shows, and in all."""

from collections import Counter

from msgspec import Struct


class Row(Struct, frozen=True, kw_only=True):
    """What has happened since the last row."""

    elapsed_s: float
    grants: list[tuple[str, str, str]]
    """The node, the hall and the service of each."""
    delays_ms: dict[str, list[float]]
    """For a control job on each node's fastest VMI, from each hall, as its agent measures it."""
    cordoned: list[str]
    declined: int
    jobs: int
    kept: int
    robot_node: str | None


class RobotResult(Struct, kw_only=True):
    jobs: int = 0
    jobs_lost: int = 0
    longest_wait_ms: float = 0.0
    """For a working lease."""
    nodes: list[str] = []
    """Those that it has used, in order."""


class LiveResult(Struct, kw_only=True):
    """All but `robot` is of the other gateways, which come and go."""

    example: str = "live"
    duration_s: float = 0.0
    requests: int = 0
    granted: int = 0
    declined: Counter[str]
    grants_by_node: Counter[str]
    grants_by_hall: dict[str, dict[str, Counter[str]]]
    """For each hall and service, the grants on each node."""
    degraded: int = 0
    """The holders who were told that their VMI had slowed past their deadline, and left it."""
    jobs: int = 0
    deadlines_kept: int = 0
    share_kept: float | None = None
    median_start_ms: float | None = None
    """From a grant until its worker is ready. No job is sent before then."""
    learnt_rate_per_s: float | None = None
    robot: RobotResult
    interrupted: bool = False
