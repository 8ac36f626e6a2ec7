"""A worker. `fognode` starts one for each lease, and releases the lease when it exits."""

import json
import os
import signal
import sys
import time

task = json.load(sys.stdin)
vmi, gateway = os.environ["FOG_VMI"], os.environ["FOG_GATEWAY"]
# SIGTERM says that the lease has ended. SIGKILL follows if the worker lingers.
signal.signal(signal.SIGTERM, lambda *_: sys.exit(f"VMI {vmi} was stopped"))

print(f"VMI {vmi} works on {task!r} for {gateway!r}", flush=True)
time.sleep(10)
