import ast
import asyncio

import pytest

from broker.errors import BadInputError
from broker.service.service import Service
from tests.servers.machine import CHECKOUT


async def test_an_error_from_deep_in_the_tasks_comes_out_alone(config, tmp_path):
    async def refuse():
        raise BadInputError("one line")

    async def start():
        async with asyncio.TaskGroup() as group:
            group.create_task(refuse())

    service = Service(config(), [], str(tmp_path / "journal.db"))
    service._start = start
    with pytest.raises(BadInputError, match="one line"):
        await service.run()


def test_nothing_is_raised_anew_under_except_star():
    """Before Python 3.11.4, that comes out wrapped in a group, and users see a traceback."""
    packages = ("policy", "fogwire", "broker", "loadgen", "fogsim", "fogcli", "examples")
    raising = [
        f"{path}:{inner.lineno}"
        for package in packages
        for path in (CHECKOUT / package).rglob("*.py")
        if b"except*" in (source := path.read_bytes())
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.TryStar)
        for handler in node.handlers
        for inner in ast.walk(handler)
        if isinstance(inner, ast.Raise) and inner.exc is not None
    ]
    assert raising == []
