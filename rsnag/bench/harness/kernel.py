"""What Linux counts of the processes in this network namespace: packets, CPU time and memory."""

import contextlib
import os
import re
import socket
import struct
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

AVAILABLE = sys.platform == "linux"

_NETLINK_SOCK_DIAG, _SOCK_DIAG_BY_FAMILY, _DUMP, _INET_DIAG_INFO = 4, 20, 0x301, 2
_REQUEST = struct.Struct("=IHH8xBBBxI48x")
"""struct nlmsghdr, then struct inet_diag_req_v2."""
_REPLY = struct.Struct("=84xI")
"""struct nlmsghdr, then struct inet_diag_msg, which ends in the socket's inode."""
_TCP_INFO = struct.Struct("=120xQQII")
"""Of struct tcp_info: bytes_acked, bytes_received, segs_out and segs_in."""
_ESTABLISHED = 1 << 1
_HEADER_BYTES = 52
"""IPv4, and TCP with time stamps, which Linux sends by default."""


@dataclass(frozen=True)
class Usage:
    """Since some moment. The lists have an entry for each site."""

    bytes: int
    sent: list[int]
    received: list[int]
    site_seconds: list[float]
    coordinator_seconds: float
    wall_seconds: float


class Counters:
    """Counts from the start of each process, or from `reset`.

    A connection that has closed counts for its site as it was last read.
    """

    def __init__(self, sites: Sequence[int], coordinator: int | None = None) -> None:
        self._sites, self._coordinator = sites, coordinator
        self._owners: dict[int, int] = {}
        self._connections: dict[int, tuple[int, int]] = {}
        self._zero = Usage(0, [0] * len(sites), [0] * len(sites), [0.0] * len(sites), 0.0, 0.0)

    def reset(self) -> None:
        self._zero = self._totals()

    def read(self) -> Usage:
        now, zero = self._totals(), self._zero
        return Usage(
            now.bytes - zero.bytes,
            [a - b for a, b in zip(now.sent, zero.sent, strict=True)],
            [a - b for a, b in zip(now.received, zero.received, strict=True)],
            [a - b for a, b in zip(now.site_seconds, zero.site_seconds, strict=True)],
            now.coordinator_seconds - zero.coordinator_seconds,
            now.wall_seconds - zero.wall_seconds,
        )

    def _totals(self) -> Usage:
        total, wall, found = loopback_bytes(), age(), dict(_connections())
        if found.keys() - self._connections.keys():
            self._owners |= {i: k for k, pid in enumerate(self._sites) for i in _sockets(pid)}
        self._connections |= found
        sent, received = [0] * len(self._sites), [0] * len(self._sites)
        for inode, (out, back) in self._connections.items():
            if (site := self._owners.get(inode)) is not None:
                sent[site] += out
                received[site] += back
        seconds = [_processor_seconds(pid) for pid in self._sites]
        central = 0.0 if self._coordinator is None else _processor_seconds(self._coordinator)
        return Usage(total, sent, received, seconds, central, wall)


def socket_meter() -> Callable[[], int]:
    """Gives the bytes of this process's TCP packets from now on, both ways; zero off Linux."""
    if not AVAILABLE:
        return lambda: 0
    counters = Counters([os.getpid()])
    counters.reset()

    def read() -> int:
        usage = counters.read()
        return usage.sent[0] + usage.received[0]

    return read


def peak_memory(pid: int) -> int:
    """The most bytes that the process has had resident."""
    match = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return 1024 * int(match[1]) if match else 0


def loopback_bytes() -> int:
    lines = Path("/proc/net/dev").read_text().splitlines()
    return next(int(line.split(":")[1].split()[8]) for line in lines if "lo:" in line)


def age() -> float:
    """The seconds since this process was started."""
    born = int(_status(os.getpid())[19]) / os.sysconf("SC_CLK_TCK")
    return time.clock_gettime(time.CLOCK_BOOTTIME) - born


def processes(word: str, parent: int | None = None) -> list[int]:
    """Those in this namespace, and of this parent if one is given, whose command holds the word."""
    here, found = Path("/proc/self/ns/net").readlink(), []
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            is_here = (folder / "ns/net").readlink() == here
            is_kin = parent in (None, int(_status(int(folder.name))[1]))
            if is_here and is_kin and word.encode() in (folder / "cmdline").read_bytes():
                found.append(int(folder.name))
    return found


def _status(pid: int) -> list[bytes]:
    return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()


def _processor_seconds(pid: int) -> float:
    return sum(map(int, _status(pid)[11:13])) / os.sysconf("SC_CLK_TCK")


def _sockets(pid: int) -> Iterator[int]:
    for entry in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(OSError):
            if (name := str(entry.readlink())).startswith("socket:["):
                yield int(name[8:-1])


def _connections() -> Iterator[tuple[int, tuple[int, int]]]:
    """Each TCP socket's inode, with its bytes out and in. This is where `ss` gets them."""
    for family in (socket.AF_INET, socket.AF_INET6):
        for reply in _dump(family):
            at = _REPLY.size
            while at < len(reply):
                length, kind = struct.unpack_from("=HH", reply, at)
                if kind == _INET_DIAG_INFO:
                    out, back, segments_out, segments_in = _TCP_INFO.unpack_from(reply, at + 4)
                    sizes = out + _HEADER_BYTES * segments_out, back + _HEADER_BYTES * segments_in
                    yield _REPLY.unpack_from(reply)[0], sizes
                at += (length + 3) & ~3


def _dump(family: int) -> Iterator[bytes]:
    header = _REQUEST.size, _SOCK_DIAG_BY_FAMILY, _DUMP
    wanted = family, socket.IPPROTO_TCP, 1 << (_INET_DIAG_INFO - 1), _ESTABLISHED
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_SOCK_DIAG) as kernel:
        kernel.send(_REQUEST.pack(*header, *wanted))
        while True:
            replies = kernel.recv(1 << 16)
            while replies:
                length, kind = struct.unpack_from("=IH", replies)
                if kind != _SOCK_DIAG_BY_FAMILY:
                    if (code := -struct.unpack_from("=i", replies, 16)[0]) > 0:
                        raise OSError(code, f"The kernel's sock_diag: {os.strerror(code)}")
                    return
                yield replies[:length]
                replies = replies[(length + 3) & ~3 :]
