"""Fills the cache, so that no test has to wait for a download."""

from concurrent.futures import ThreadPoolExecutor

from tests.servers.aedes import modules
from tests.servers.kafka import jars
from tests.servers.tools import debian_with_python, helm

with ThreadPoolExecutor() as threads:
    for fetched in [threads.submit(fetch) for fetch in (jars, modules, helm, debian_with_python)]:
        print(fetched.result())
