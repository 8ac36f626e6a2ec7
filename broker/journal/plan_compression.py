"""Storing plans that have been replaced in little room.

A plan's record holds the whole fleet and demand, and most of that is as it was in the plan before.
So it is rewritten as its difference from a base, which is a compressed copy of an earlier plan.
The latest plan stays as it is, since its region may write it again and a successor reads it.
"""

import asyncio
import zlib
from base64 import b64decode, b64encode

import msgspec

from broker.journal.database import Database

_PACKED = "like "
"""Then come the serial of the base, a space and the difference."""
_Difference = list[str | tuple[int, int]]
"""New pieces, and runs of the base's."""


async def unpacked(database: Database, region: str, body: str) -> str | None:
    """A plan's JSON, or None if the plan has been deleted since `body` was read."""
    if not body.startswith(_PACKED):
        return body
    _, serial, packed = body.split(" ")
    rows = await database.fetch(
        "SELECT body FROM fog_plan_bases WHERE region = ? AND serial = ?", region, int(serial)
    )
    if not rows:
        return None
    pieces = _pieces(_decompressed(rows[0][0]).decode())
    difference = msgspec.json.decode(_decompressed(packed), type=_Difference)
    return ",".join(
        each if isinstance(each, str) else ",".join(pieces[each[0] : each[1]])
        for each in difference
    )


async def pack_plan(database: Database, region: str, serial: int) -> None:
    """Plans must be packed in order. The work is done on a thread, so no commit waits for it."""
    which = "WHERE region = ? AND serial = ?"
    rows = await database.fetch(f"SELECT body FROM fog_changes {which}", region, serial)
    if not rows or (body := rows[0][0]).startswith(_PACKED):
        return
    packed = await _like_the_latest_base(database, region, body)
    if packed is None:
        base = await asyncio.to_thread(_compressed, body.encode())
        await database.execute(
            "INSERT INTO fog_plan_bases VALUES (?, ?, 1, ?, ?) ON CONFLICT DO NOTHING",
            *(region, serial, len(base), base),
        )
        packed = await asyncio.to_thread(_like, serial, base, body)
    await database.execute(f"UPDATE fog_changes SET body = ? {which}", packed, region, serial)


async def delete_unused_bases(database: Database, region: str) -> None:
    """Those with no plan left from there up to the next base."""
    await database.execute(
        """DELETE FROM fog_plan_bases WHERE region = ? AND (
            SELECT min(serial) FROM fog_plan_bases AS later
            WHERE later.region = fog_plan_bases.region AND later.serial > fog_plan_bases.serial
        ) <= (
            SELECT min(serial) FROM fog_changes WHERE region = fog_plan_bases.region
            AND serial >= fog_plan_bases.serial AND node IS NULL
        )""",
        region,
    )


async def _like_the_latest_base(database: Database, region: str, body: str) -> str | None:
    """None if it is time for a new base: this plan would raise the mean cost of the old one's."""
    for base_serial, base, plans, spent in await database.fetch(
        "SELECT serial, body, plans, spent FROM fog_plan_bases WHERE region = ? "
        "ORDER BY serial DESC LIMIT 1",
        region,
    ):
        packed = await asyncio.to_thread(_like, base_serial, base, body)
        if len(packed) * plans <= spent:
            await database.execute(
                "UPDATE fog_plan_bases SET plans = plans + 1, spent = spent + ? "
                "WHERE region = ? AND serial = ?",
                *(len(packed), region, base_serial),
            )
            return packed
    return None


def _like(base_serial: int, base: str, body: str) -> str:
    known = _pieces(_decompressed(base).decode())
    places = {piece: place for place, piece in enumerate(known)}
    difference: _Difference = []
    for piece in _pieces(body):
        run = difference[-1] if difference else None
        if isinstance(run, tuple) and known[run[1] : run[1] + 1] == [piece]:
            difference[-1] = run[0], run[1] + 1
        else:
            difference.append((places[piece], places[piece] + 1) if piece in places else piece)
    return f"{_PACKED}{base_serial} {_compressed(msgspec.json.encode(difference))}"


def _pieces(plan: str) -> list[str]:
    """Each is one VMI, one node's zones, one kind of request or one account's pattern."""
    # Compact JSON has no line break. A pattern would hold the interpreter ten times as long.
    return plan.replace("],", "]\n").replace("},", "}\n").split("\n")


def _compressed(content: bytes) -> str:
    return b64encode(zlib.compress(content)).decode()


def _decompressed(text: str) -> bytes:
    return zlib.decompress(b64decode(text))
