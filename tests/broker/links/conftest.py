from tests.fogwire.transport.fixtures import region, requests, server

__all__ = ["region", "requests", "server"]
