"""The read-only HTTP routes."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator
from functools import partial
from importlib.resources import files
from pathlib import PurePath

import msgspec
from aiohttp import web

from broker.errors import RunFailedError
from broker.journal.database import JournalUnavailableError
from broker.monitoring.decisions import DecisionSearch, find_decisions
from broker.monitoring.metrics import metrics_text
from broker.monitoring.problems import ProblemWatch
from broker.monitoring.status import status_json
from broker.monitoring.time_slicing import PacedAnswer
from broker.service.service import Service

_CONTENT_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:",
    "X-Content-Type-Options": "nosniff",
}


@contextlib.asynccontextmanager
async def http_server(service: Service, host: str, port: int) -> AsyncIterator[str]:
    """Serve the routes, and give the `host:port` that they are on.

    Port 0 takes a free one. The host `::` is every address, of whichever families the machine has.
    """
    watch = ProblemWatch(service)
    runner = web.AppRunner(_application(service, watch), access_log=None, shutdown_timeout=0.2)
    await runner.setup()
    watching = asyncio.create_task(watch.run())
    try:
        try:
            await web.TCPSite(runner, None if host == "::" else host, port).start()
        except OSError as error:
            cause = os.strerror(code) if (code := error.errno or 0) > 0 else error.strerror
            raise RunFailedError(
                f"cannot serve HTTP on {host}:{port}: {cause}; choose another address with --http"
            ) from None
        yield f"{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}"
    finally:
        watching.cancel()
        await runner.cleanup()


def _application(service: Service, watch: ProblemWatch) -> web.Application:
    paced_metrics = PacedAnswer(partial(metrics_text, service))
    paced_status = PacedAnswer(partial(status_json, service, watch))
    searching = asyncio.Lock()
    page_files = {
        f"/{file.name}".removesuffix("index.html"): file
        for file in files("broker.monitoring").joinpath("page").iterdir()
        if PurePath(file.name).suffix in _CONTENT_TYPES
    }

    async def metrics(_: web.Request) -> web.Response:
        return _reply(await paced_metrics.get(), "text/plain; version=0.0.4")

    async def healthz(_: web.Request) -> web.Response:
        return _reply(b"ok\n", "text/plain")

    async def readyz(_: web.Request) -> web.Response:
        reasons = service.why_not_ready()
        text = "\n".join(reasons) or "ready"
        return _reply(f"{text}\n".encode(), "text/plain", 503 if reasons else 200)

    async def status(_: web.Request) -> web.Response:
        return _reply(await paced_status.get(), "application/json")

    async def decisions(request: web.Request) -> web.Response:
        try:
            search = msgspec.convert(dict(request.query), DecisionSearch, strict=False)
        except (msgspec.ValidationError, UnicodeError) as error:
            return _refusal(f"bad query: {error}", 400)
        if search.region not in service.regions.by_name:
            return _refusal("no such region is served", 404)
        if service.health.error is not None:
            return _refusal(f"cannot read the journal: {service.health.error}", 503)
        try:
            async with searching:
                found = await find_decisions(service.journal.database, search)
        except JournalUnavailableError as error:
            return _refusal(f"cannot read the journal: {error}", 503)
        return _reply(msgspec.json.encode(found), "application/json")

    async def page(request: web.Request) -> web.Response:
        file = page_files[request.path]
        return _reply(file.read_bytes(), _CONTENT_TYPES[PurePath(file.name).suffix])

    application = web.Application()
    handlers = (metrics, healthz, readyz, status, decisions)
    application.add_routes(web.get(f"/{handler.__name__}", handler) for handler in handlers)
    application.add_routes(web.get(path, page) for path in page_files)
    return application


def _refusal(cause: str, status: int) -> web.Response:
    return _reply(f"{cause}\n".encode(errors="replace"), "text/plain", status)


def _reply(body: bytes, content_type: str, status: int = 200) -> web.Response:
    headers = {**_HEADERS, "Content-Type": f"{content_type}; charset=utf-8"}
    return web.Response(body=body, status=status, headers=headers)
