"""The read-only HTTP routes."""

import contextlib
import os
from collections.abc import AsyncIterator
from importlib.resources import files

import msgspec
from aiohttp import web
from prometheus_client import generate_latest

from broker.errors import RunFailedError
from broker.monitoring.metrics import registry_for
from broker.monitoring.status import status_of
from broker.service.service import Service

_PAGE = {
    "/": ("index.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}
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
    runner = web.AppRunner(_application(service), access_log=None, shutdown_timeout=0.2)
    await runner.setup()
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
        await runner.cleanup()


def _application(service: Service) -> web.Application:
    registry = registry_for(service)

    async def metrics(_: web.Request) -> web.Response:
        return _reply(generate_latest(registry), "text/plain; version=0.0.4")

    async def healthz(_: web.Request) -> web.Response:
        return _reply(b"ok\n", "text/plain")

    async def readyz(_: web.Request) -> web.Response:
        reasons = service.why_not_ready()
        text = "\n".join(reasons) or "ready"
        return _reply(f"{text}\n".encode(), "text/plain", 503 if reasons else 200)

    async def status(_: web.Request) -> web.Response:
        return _reply(msgspec.json.encode(status_of(service)), "application/json")

    async def page(request: web.Request) -> web.Response:
        name, content_type = _PAGE[request.path]
        return _reply(files("broker.monitoring").joinpath("page", name).read_bytes(), content_type)

    application = web.Application()
    application.add_routes(web.get(f"/{h.__name__}", h) for h in (metrics, healthz, readyz, status))
    application.add_routes(web.get(path, page) for path in _PAGE)
    return application


def _reply(body: bytes, content_type: str, status: int = 200) -> web.Response:
    headers = {**_HEADERS, "Content-Type": f"{content_type}; charset=utf-8"}
    return web.Response(body=body, status=status, headers=headers)
