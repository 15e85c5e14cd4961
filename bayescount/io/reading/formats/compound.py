"""Take one stream out of a compound file, the container of Office before 2007.

The file is a small disk: sectors, a table that links each to the next, and a directory.
"""

from struct import unpack_from

import numpy as np

SIGNATURE = b"\xd0\xcf\x11\xe0"
_LAST_SECTOR = 0xFFFFFFFA
_ENTRY_SIZE = 128
_SMALL_SECTOR = 64
_SMALL_STREAM = 4096


def read_stream(raw: bytes, names: tuple[str, ...]) -> bytes | None:
    """The content of the first stream that has one of these names, if there is one."""
    (shift,) = unpack_from("<H", raw, 30)
    if shift not in (9, 12):
        raise ValueError("unknown sector size")
    size = 1 << shift
    sectors = memoryview(raw)[size:]
    links = _links(raw, sectors, size)
    directory = _follow(sectors, size, links, unpack_from("<I", raw, 48)[0])
    entries = {}
    for start in range(0, len(directory), _ENTRY_SIZE):
        name = directory[start : start + 64].decode("utf-16-le", "replace").partition("\0")[0]
        entries[name] = unpack_from("<II", directory, start + 116)
    found = next((entries[name] for name in names if name in entries), None)
    if found is None:
        return None
    first, length = found
    if length >= _SMALL_STREAM:
        return _follow(sectors, size, links, first)[:length]
    # Small streams share one ordinary stream, which the directory's first entry points to.
    shared = _follow(sectors, size, links, unpack_from("<I", directory, 116)[0])
    small_links = _numbers(_follow(sectors, size, links, unpack_from("<I", raw, 60)[0]))
    return _follow(memoryview(shared), _SMALL_SECTOR, small_links, first)[:length]


def _numbers(content: bytes | memoryview) -> list[int]:
    return np.frombuffer(content, "<u4").tolist()


def _links(raw: bytes, sectors: memoryview, size: int) -> list[int]:
    """The successor of each sector: the file allocation table.

    The sectors that hold this table are listed in the header, and then in a linked list of sectors.
    """
    holders = _numbers(raw[76:512])
    (more,) = unpack_from("<I", raw, 68)
    while more <= _LAST_SECTOR:
        *listed, more = _numbers(sectors[more * size : (more + 1) * size])
        holders += listed
        if len(holders) > 512 + len(raw) // size:
            raise ValueError("its sectors are linked in a circle")
    return _numbers(b"".join(sectors[holder * size : (holder + 1) * size] for holder in holders))


def _follow(sectors: memoryview, size: int, links: list[int], sector: int) -> bytes:
    pieces: list[memoryview] = []
    while sector <= _LAST_SECTOR:
        if sector * size >= len(sectors) or len(pieces) * size > len(sectors):
            raise ValueError("it is cut short, or its sectors are wrongly linked")
        pieces.append(sectors[sector * size : (sector + 1) * size])
        sector = links[sector]
    return b"".join(pieces)
