"""Which requests only carry a need from one VMI to another.

A holder that is told that its lease is at risk, or too slow, asks for another and then gives the
first back. That is one need and one hold. Counted as two short ones, a drain would raise prices.
"""


class Moves:
    """It knows only live leases, and nothing from before a restart."""

    def __init__(self) -> None:
        self.expected: dict[str, dict[str, str | None]] = {}
        """By gateway, the leases that it has reason to replace, each with its service."""
        self._replaced: set[str] = set()

    def expect(self, gateway: str, lease_id: str, service: str | None) -> None:
        if lease_id not in self._replaced:
            self.expected.setdefault(gateway, {})[lease_id] = service

    def is_move(self, gateway: str, service: str | None) -> bool:
        """Whether a request is taken to replace a lease. Each lease is replaced only once."""
        for lease_id, its_service in self.expected.get(gateway, {}).items():
            if its_service == service:
                self.forget(gateway, lease_id)
                self._replaced.add(lease_id)
                return True
        return False

    def forget(self, gateway: str, lease_id: str) -> bool:
        """The lease has ended, or is well again. True if it was replaced."""
        if (leases := self.expected.get(gateway)) is not None:
            leases.pop(lease_id, None)
            if not leases:
                del self.expected[gateway]
        replaced = lease_id in self._replaced
        self._replaced.discard(lease_id)
        return replaced
