"""Who is at the other end of a socket. Sockets are known by their inodes.

We ask the kernel as `ss` does. /proc/net names no peers of Unix sockets, and is fifty times slower.
"""

import ipaddress
import os
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

# From <linux/netlink.h>, <linux/sock_diag.h>, <linux/unix_diag.h> and <linux/inet_diag.h>.
_NETLINK_SOCK_DIAG, _BY_FAMILY, _REQUEST_DUMP = 4, 20, 0x301
_NAME, _PEER, _UNACCEPTED = 0, 2, 3
_SHOW_THOSE = 0x1 | 0x4 | 0x8
_ALL_BUT_TIME_WAIT = 0xFFF & ~(1 << 6)
_INTERNET_SOCKET = struct.Struct("=B3x2s2s16s16s28xI")  # its family, ports, addresses and inode


class Peer(NamedTuple):
    description: str
    inodes: list[int]  # of the other end, and of what accepts it; none if it is not local
    is_server: bool = False  # and so is among those even if it has closed the connection


class _End(NamedTuple):
    address: ipaddress.IPv4Address | ipaddress.IPv6Address
    port: int

    def __str__(self) -> str:
        return (
            f"[{self.address}]:{self.port}"
            if self.address.version == 6
            else f"{self.address}:{self.port}"
        )


def peer_of(process: int, file: int, inode: int) -> Peer | None:
    """None for a socket that listens, is not connected, or is of a kind that we cannot follow."""
    protocol = os.getxattr(f"/proc/{process}/fd/{file}", "system.sockprotoname")
    if protocol.startswith(b"UNIX"):
        return _unix_peer(inode)
    if protocol.startswith((b"TCP", b"MPTCP")):
        return _internet_peer(socket.IPPROTO_TCP, inode)
    return _internet_peer(socket.IPPROTO_UDP, inode) if protocol.startswith(b"UDP") else None


def _unix_peer(inode: int) -> Peer | None:
    request = struct.pack("=B3xIII8x", socket.AF_UNIX, _ALL_BUT_TIME_WAIT, 0, _SHOW_THOSE)
    sockets = {
        struct.unpack_from("=4xI", entry)[0]: dict(_records(entry[16:], "=HH"))
        for entry in _listed(request)
    }
    if _PEER not in sockets.get(inode, {}):
        return None
    others = [other for other in memoryview(sockets[inode][_PEER]).cast("I") if other] or [
        listener
        for listener, facts in sockets.items()
        if inode in memoryview(facts.get(_UNACCEPTED, b"")).cast("I")
    ]
    if not others:  # the other end has been closed
        return None
    if name := sockets.get(others[0], {}).get(_NAME):
        namesakes = [other for other, facts in sockets.items() if facts.get(_NAME) == name]
        return Peer(f"the socket {_spelled(name)}", namesakes, is_server=True)
    name = sockets[inode].get(_NAME)
    return Peer(f"a client of {_spelled(name)}" if name else "a socket", others)


def _spelled(name: bytes) -> str:
    return os.fsdecode(name.rstrip(b"\0").replace(b"\0", b"@"))


def _internet_peer(protocol: int, inode: int) -> Peer | None:
    sockets = [
        _INTERNET_SOCKET.unpack_from(entry)
        for family in (socket.AF_INET, socket.AF_INET6)
        for entry in _listed(struct.pack("=BB2xI48x", family, protocol, _ALL_BUT_TIME_WAIT))
    ]
    own = next((one for one in sockets if one[-1] == inode), None)
    if own is None or not any(own[2]):
        return None
    here, there = _ends(own)
    is_local = there.address.is_loopback or there.address == here.address
    others = []
    for other in (one for one in sockets if one[1] == own[2]):
        near, far = _ends(other)
        accepts = not far.port and (near == there or (is_local and near.address.is_unspecified))
        if accepts or (near, far) == (there, here):
            others.append(other[-1])
    if any(one[1] == own[1] and not any(one[2]) for one in sockets):
        return Peer(f"a client of {here}", others)
    return Peer(str(there), others, is_server=True)


def _ends(fields: tuple[int, bytes, bytes, bytes, bytes, int]) -> Iterator[_End]:
    for port, packed in zip(fields[1:3], fields[3:5], strict=True):
        address = ipaddress.ip_address(packed[:4] if fields[0] == socket.AF_INET else packed)
        yield _End(getattr(address, "ipv4_mapped", None) or address, int.from_bytes(port))


def _listed(request: bytes) -> Iterator[bytes]:
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_SOCK_DIAG) as kernel:
        kernel.send(struct.pack("=IHH8x", 16 + len(request), _BY_FAMILY, _REQUEST_DUMP) + request)
        while True:
            for kind, entry in _records(kernel.recv(1 << 16), "=IH10x"):
                if kind != _BY_FAMILY:
                    return
                yield entry


def _records(data: bytes, header: str) -> Iterator[tuple[int, bytes]]:
    at, header_size = 0, struct.calcsize(header)
    while at < len(data):
        size, kind = struct.unpack_from(header, data, at)
        yield kind, data[at + header_size : at + size]
        at += size + -size % 4
