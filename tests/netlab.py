"""Real links for tests: network namespaces, shaped by tc, with the kernel's count of their bytes.

    lab = Lab(folder)
    hub, site = lab.host("hub"), lab.host("site", rate="64kbit")
    hub.spawn(*RSNAG, "serve", "--insecure", "--listen", f"{hub.ip}:7070", ...)
    site.spawn(*RSNAG, "work", shard, "--insecure", "--connect", f"{hub.ip}:7070")
    site.cut(); site.mend(); site.bytes_sent()

For a buffering forwarder, listen on the hub's loopback or address, and dial what `forward` returns:

    site.forward(f"{hub.ip}:7070")     # swallows all that the site sends, ahead of its thin link
    hub.forward(f"{hub.ip}:7070")      # the same for what the coordinator sends

Hosts meet at a bridge in a further namespace, so the machine's own network is never touched.
Import the fixture `lab` into a test file to use it; it skips where namespaces cannot be made.
"""

import asyncio
import contextlib
import json
import os
import secrets
import shutil
import subprocess
import sys
from pathlib import Path

if __name__ != "__main__":  # the forwarder starts faster without them
    import pytest
    from support import Process, wait_for

    @pytest.fixture
    def lab(tmp_path):
        if reason := obstacle():
            pytest.skip(reason)
        with contextlib.closing(Lab(tmp_path)) as made:
            yield made


def obstacle():
    """Why shaped links cannot be made here, if they cannot."""
    if sys.platform != "linux" or os.geteuid() != 0:
        return "shaped links need root on Linux"
    if missing := [tool for tool in ("ip", "tc", "unshare") if not shutil.which(tool)]:
        return f"shaped links need {' and '.join(missing)}"
    shape = "tc qdisc add dev lo root tbf rate 1mbit burst 4kb latency 1s"
    trial = subprocess.run(["unshare", "--net", *shape.split()], capture_output=True, text=True)
    return f"links cannot be shaped: {trial.stderr.strip()}" if trial.returncode else None


def _run(command):
    return subprocess.run(command.split(), check=True, stdout=subprocess.PIPE, text=True).stdout


class Lab:
    def __init__(self, folder):
        self.folder = folder
        self.processes, self._namespaces = [], []
        self._prefix = f"rsnag-{secrets.token_hex(4)}"
        self.switch = self._add_namespace("switch")
        _run(f"ip -n {self.switch} link add name hub up type bridge")

    def host(self, name, rate=None):
        """A new host, whose link carries `rate`, as in "64kbit", each way."""
        number = len(self._namespaces)
        host = Host(self, name, self._add_namespace(name), number)
        if rate:
            host.shape(rate)
        return host

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()
        for namespace in self._namespaces:
            subprocess.run(["ip", "netns", "delete", namespace])

    def _add_namespace(self, name):
        _run(f"ip netns add {self._prefix}-{name}")
        self._namespaces.append(f"{self._prefix}-{name}")
        return self._namespaces[-1]


class Host:
    def __init__(self, lab, name, namespace, number):
        self.name, self.ip = name, f"10.71.0.{number}"
        self._lab, self._namespace, self._port = lab, namespace, f"port{number}"
        self._forwarders = 0
        peer = f"peer name eth0 netns {namespace}"
        _run(f"ip -n {lab.switch} link add name {self._port} up master hub type veth {peer}")
        _run(f"ip -n {namespace} address add {self.ip}/24 dev eth0")
        _run(f"ip -n {namespace} link set lo up")
        # One segment to a packet, as on a wire, so that every header is counted.
        _run(f"ip -n {namespace} link set eth0 addrgenmode none gso_max_segs 1 up")

    def shape(self, rate, queue="2s"):
        """Set the link's rate. Packets that would wait longer than `queue` are dropped."""
        for namespace, device in (self._namespace, "eth0"), (self._lab.switch, self._port):
            tbf = f"tbf rate {rate} burst 4kb latency {queue}"
            _run(f"tc -n {namespace} qdisc replace dev {device} root {tbf}")

    def cut(self):
        """Drop every packet in silence. Neither end sees its own link go down."""
        _run(f"ip -n {self._lab.switch} link set {self._port} nomaster")

    def mend(self):
        _run(f"ip -n {self._lab.switch} link set {self._port} master hub")

    def bytes_sent(self):
        return self._counters()["tx"]["bytes"]

    def bytes_received(self):
        return self._counters()["rx"]["bytes"]

    def spawn(self, *command):
        """Start a process here. Signals reach it directly, and it ends with the lab."""
        processes = self._lab.processes
        log = self._lab.folder / f"{len(processes)}-{self.name}.log"
        unproxied = ["env", "no_grpc_proxy=*"]
        processes.append(
            Process(["ip", "netns", "exec", self._namespace, *unproxied, *command], log)
        )
        return processes[-1]

    def forward(self, target):
        """Start a TCP forwarder here that buffers without limit, and return its address."""
        self._forwarders += 1
        address = f"{self.ip}:{9000 + self._forwarders}"
        forwarder = self.spawn(sys.executable, "-P", Path(__file__), address, target)
        wait_for(lambda: "forwarding" in forwarder.log)
        return address

    def _counters(self):
        return json.loads(_run(f"ip -n {self._namespace} -json -stats link show eth0"))[0][
            "stats64"
        ]


async def _forward(address, target):
    async def pump(reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while chunk := await reader.read(2**16):
                writer.write(chunk)  # and never waits for it to drain

    async def connect(near_reader, near_writer):
        with contextlib.suppress(OSError), contextlib.closing(near_writer):
            far_reader, far_writer = await asyncio.open_connection(*target.split(":"))
            await asyncio.gather(pump(near_reader, far_writer), pump(far_reader, near_writer))

    server = await asyncio.start_server(connect, *address.split(":"))
    print("forwarding", flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(_forward(*sys.argv[1:]))
