"""Taking a service off a VMI while its workers fail to start, and trying it again later.

A worker may fail because the node is broken, or because its gateway's task is bad. If the second
took VMIs off sale, one gateway could take the node from all the others. So a failure counts in one
of two ways:

- The task cannot be the cause: the program would not run, it failed without reading its task, or it
  had none and has never worked here. The service is withdrawn at once.
- It may be. Then it takes the failures of two gateways, with no success between them.

Nothing is run to test a withdrawn service, since a worker has effects. It goes back on sale after
a pause, and the next lease is the test.
"""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from fogwire.agent.processes import objection_to_program
from fogwire.agent.settings import Settings

_FIRST_PAUSE_S = 4.0
"""Long enough for a holder who asks again to be settled elsewhere."""
_LONGEST_PAUSE_S = 300.0
"""A node that stays broken then spoils one lease a VMI in this time, and a mended one waits it."""
_GATEWAYS_TO_CONVINCE = 2

_log = logging.getLogger("fognode")


@dataclass
class _Failing:
    gateways: set[str] = field(default_factory=set)
    pause_s: float = _FIRST_PAUSE_S
    fault: str | None = None


class StartFaults:
    def __init__(self, settings: Settings, on_change: Callable[[], None]) -> None:
        self.have_worked: set[str] = set()
        """The services for which some worker has started well."""
        self._settings = settings
        self._on_change = on_change
        self._failing: dict[tuple[str, str], _Failing] = {}

    def faults(self) -> dict[str, dict[str, str]]:
        """By VMI, and then by service."""
        faults: dict[str, dict[str, str]] = {}
        for (vmi, service), failing in self._failing.items():
            if failing.fault is not None:
                faults.setdefault(vmi, {})[service] = failing.fault
        return faults

    def worked(self, vmi: str, service: str) -> None:
        self.have_worked.add(service)
        if (failing := self._failing.get((vmi, service))) and failing.fault is None:
            del self._failing[vmi, service]

    def failed(self, vmi: str, service: str, fault: str, suspect: str | None) -> None:
        """`suspect` is the gateway, if its task may be the cause."""
        failing = self._failing.setdefault((vmi, service), _Failing())
        if suspect is not None:
            failing.gateways.add(suspect)
        convinced = suspect is None or len(failing.gateways) >= _GATEWAYS_TO_CONVINCE
        if convinced and failing.fault is None:
            self._withdraw(vmi, service, fault)

    def _withdraw(self, vmi: str, service: str, fault: str) -> None:
        failing = self._failing[vmi, service]
        _log.warning("VMI %s: %s is off sale for %g s: %s", vmi, service, failing.pause_s, fault)
        asyncio.get_running_loop().call_later(failing.pause_s, self._try_again, vmi, service)
        failing.gateways.clear()
        failing.fault, failing.pause_s = fault, min(2 * failing.pause_s, _LONGEST_PAUSE_S)
        self._on_change()

    def _try_again(self, vmi: str, service: str) -> None:
        command = self._settings.command(service)
        if command and (fault := objection_to_program(command[0], self._settings.folder)):
            self._withdraw(vmi, service, fault)
            return
        _log.info("VMI %s: %s is on sale again", vmi, service)
        self._failing[vmi, service].fault = None
        self._on_change()
