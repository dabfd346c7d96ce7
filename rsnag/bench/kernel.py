"""What Linux counts of this process's connections and memory. Other processes cannot disturb it."""

import contextlib
import os
import re
import socket
import struct
import sys
from pathlib import Path

AVAILABLE = sys.platform == "linux"

_TCP_INFO = struct.Struct("=B4xB114xQQII")
"""Of struct tcp_info: state, options, bytes_acked, bytes_received, segs_out and segs_in."""
_ESTABLISHED = _TIMESTAMPS_OPTION = 1
_HEADER_BYTES = 20 + 20
_TIMESTAMP_BYTES = 12


class SocketMeter:
    """Counts the IP packets, both ways, of the TCP connections that this process gains."""

    def __init__(self) -> None:
        self._older = set(_connections())
        self._seen: dict[str, int] = {}

    def read(self) -> int:
        """The bytes so far. A connection that has closed counts as it was last read."""
        self._seen |= {
            name: size for name, size in _connections().items() if name not in self._older
        }
        return sum(self._seen.values())


def _connections() -> dict[str, int]:
    """Each connection's payload, plus an IPv4 and a TCP header for every segment, bare ACKs too."""
    sizes = {}
    for entry in Path("/proc/self/fd").iterdir() if AVAILABLE else ():
        with contextlib.suppress(OSError):  # closed meanwhile, or not TCP
            if not (name := str(entry.readlink())).startswith("socket:"):
                continue
            with socket.fromfd(int(entry.name), socket.AF_INET, socket.SOCK_STREAM) as twin:
                info = twin.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            state, options, sent, received, *segments = _TCP_INFO.unpack(info)
            if state == _ESTABLISHED:
                header = _HEADER_BYTES + _TIMESTAMP_BYTES * (options & _TIMESTAMPS_OPTION)
                sizes[name] = sent + received + header * sum(segments)
    return sizes


def peak_memory(pid: int) -> int:
    """The most bytes that the process has had resident."""
    match = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return 1024 * int(match[1]) if match else 0


def worker_pids() -> list[int]:
    """This process's local gRPC workers."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            parent = int((folder / "stat").read_bytes().rpartition(b")")[2].split()[1])
            if parent == os.getpid() and b"rsnag_worker" in (folder / "cmdline").read_bytes():
                found.append(int(folder.name))
    return found
