"""Fills the cache, so that no test has to wait for a download."""

from concurrent.futures import ThreadPoolExecutor

from tests.servers import aedes, node_red
from tests.servers.kafka import jars
from tests.servers.tools import helm, kubernetes

with ThreadPoolExecutor() as threads:
    fetches = (jars, aedes.modules, node_red.modules, helm, kubernetes)
    for fetched in [threads.submit(fetch) for fetch in fetches]:
        print(fetched.result())
