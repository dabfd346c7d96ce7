"""The machinery of chaos.py: supervised commands, the links between them, and faults in both.

Each command is the real one in a process of its own, forked from this one to spare it the imports.
Each site dials a relay, which can hold back or reset its traffic without root.
"""

import contextlib
import math
import os
import re
import select
import signal
import socket
import sys
import time
import traceback
from dataclasses import dataclass

from rsnag import cli
from rsnag_server.checkpoints.checkpointer import Checkpointer
from rsnag_server.membership.cluster import Cluster

RESULTS = 10**9
"""A moment is the number of a request or, from here on, a step in storing the results."""
RESULT_STEPS = 13
COORDINATOR = "coordinator"
_GAVE_UP = re.compile(r"error: (Lost .* nothing took its place|Gave up on the coordinator)")


class Failed(Exception):
    pass


@dataclass(frozen=True, order=True)
class Fault:
    moment: int
    lag: int
    """How many more chunks of traffic and writes to disk are let through after the moment."""
    kind: str
    victims: tuple[str, ...]
    seconds: float
    """Until it is restarted, thawed or mended."""


class Service:
    """A command that is started again whenever it dies, and gets no other help."""

    def __init__(self, arguments, log, prepare=lambda: None):
        self.arguments, self.log, self._prepare = list(map(str, arguments)), log, prepare
        self.pid, self.is_done, self.give_ups = None, False, 0
        self.start_at, self.thaw_at = 0.0, math.inf
        self._signal, self._logged = None, 0
        log.touch()

    @property
    def output(self):
        """Of the latest process."""
        return self.log.read_bytes()[self._logged :].decode(errors="replace")

    @property
    def is_well(self):
        return self.pid is not None and self._signal is None and self.thaw_at == math.inf

    def end(self, number, seconds):
        os.kill(self.pid, number)
        self._signal, self.start_at = number, time.monotonic() + seconds

    def freeze(self, seconds):
        os.kill(self.pid, signal.SIGSTOP)
        self.thaw_at = time.monotonic() + seconds

    def tend(self):
        if time.monotonic() >= self.thaw_at:
            os.kill(self.pid, signal.SIGCONT)
            self.thaw_at = math.inf
        if self.pid is not None:
            pid, status = os.waitpid(self.pid, os.WNOHANG)
            if pid:
                self.pid, self.thaw_at = None, math.inf
                self._judge(os.waitstatus_to_exitcode(status))
        elif not self.is_done and time.monotonic() >= self.start_at:
            self._start()

    def close(self):
        if self.pid is not None:
            os.kill(self.pid, signal.SIGKILL)
            os.waitpid(self.pid, 0)
        self.pid, self.thaw_at, self.is_done = None, math.inf, True

    def _judge(self, status):
        output, number = self.output, self._signal
        if "Traceback" not in output:
            if status == 0:
                self.is_done = "--stay" not in self.arguments
                return
            if number is not None and status in (-number, 128 + number):
                return
            if status == 1 and _GAVE_UP.search(output):
                self.give_ups += 1
                return
        raise Failed(f"{self.log.stem} exited {status}: {output.strip()[-400:]}")

    def _start(self):
        self._signal, self._logged = None, self.log.stat().st_size
        if pid := os.fork():
            self.pid = pid
            return
        status = 1
        try:
            with self.log.open("a") as log:
                os.dup2(log.fileno(), 1)
                os.dup2(log.fileno(), 2)
            print(f"--- started at {time.time() % 1000:.2f}", file=sys.stderr, flush=True)
            self._prepare()
            sys.argv = ["rsnag", *self.arguments]
            cli.main()
        except SystemExit as ending:
            status = ending.code or 0
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(status)


class Relay:
    """One site's link. While it is cut, TCP keeps what was sent, as it does when packets vanish."""

    def __init__(self):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        self.peers = {}
        self.mend_at = 0.0

    @property
    def is_cut(self):
        return time.monotonic() < self.mend_at

    def accept(self, port):
        near, _ = self.listener.accept()
        try:
            if port is None:
                raise ConnectionRefusedError
            far = socket.create_connection(("127.0.0.1", port))
        except OSError:
            near.close()
            return
        self.peers |= {near: far, far: near}
        for end in near, far:
            with contextlib.suppress(OSError):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def pump(self, end):
        with contextlib.suppress(OSError):
            if chunk := end.recv(2**16):
                self.peers[end].sendall(chunk)
                return
        del self.peers[other := self.peers.pop(end)]
        end.close()
        other.close()

    def reset(self):
        while self.peers:
            self.peers.popitem()[0].close()


class Rig:
    """Sites behind relays, and one coordinator after another."""

    def __init__(self, folder, sites):
        """`sites` has the arguments of `rsnag work` for each name."""
        self.struck, self.services = [], {}
        self._folder, self._relays = folder, {name: Relay() for name in sites}
        self._news, self._reporter = socket.socketpair(type=socket.SOCK_DGRAM)
        self._moment = self._lag = 0
        self._give_ups = 0
        for name, arguments in sites.items():
            work = ["work", *arguments, "--connect", self._relays[name].address]
            self.services[name] = Service(work, folder / f"{name}.log", self._let_go)

    @property
    def give_ups(self):
        """How often an outage outlasted a timeout, so that a process exited and was restarted."""
        return self._give_ups + sum(service.give_ups for service in self.services.values())

    def serve(self, arguments, faults, seconds):
        """See one job through these faults. Those that find it over are left out."""
        if (earlier := self.services.get(COORDINATOR)) is not None:
            self._give_ups += earlier.give_ups
        serve = ["serve", *arguments, "--listen", "127.0.0.1:0"]
        coordinator = Service(serve, self._folder / f"{COORDINATOR}.log", self._report_moments)
        self.services[COORDINATOR] = coordinator
        self._moment = self._lag = 0
        due, deadline = sorted(faults), time.monotonic() + seconds
        while not coordinator.is_done:
            if time.monotonic() > deadline:
                raise Failed(f"it hung at moment {self._moment}")
            self._turn()
            if due and self._moment >= due[0].moment:
                self._lag += 1
                if self._lag > due[0].lag and self._strike(due[0]):
                    self._lag = 0
                    due.pop(0)

    def stranded(self, seconds):
        """The sites that have not exited this long after the coordinator."""
        deadline = time.monotonic() + seconds
        while left := [name for name, each in self.services.items() if not each.is_done]:
            if time.monotonic() > deadline:
                break
            self._turn()
        return left

    def close(self):
        for service in self.services.values():
            service.close()
        self._let_go()
        self._reporter.close()

    def _turn(self):
        links = [relay for relay in self._relays.values() if not relay.is_cut]
        owners = {end: relay for relay in links for end in (relay.listener, *relay.peers)}
        for end in select.select([self._news, *owners], [], [], 0.02)[0]:
            if end is self._news:
                self._moment = max(self._moment, int(end.recv(32)))
            elif end is owners[end].listener:
                owners[end].accept(self._port())
            elif end in owners[end].peers:
                owners[end].pump(end)
        for service in self.services.values():
            service.tend()

    def _port(self):
        """Where the coordinator listens, if it does."""
        coordinator = self.services[COORDINATOR]
        if coordinator.pid is None:
            return None
        found = re.search(r"Listening on 127\.0\.0\.1:(\d+),", coordinator.output)
        return found and int(found[1])

    def _strike(self, fault):
        """False if its victims have yet to recover from the last fault of this sort."""
        if fault.kind in ("partition", "reset"):
            names = self._relays if COORDINATOR in fault.victims else fault.victims
            victims = [self._relays[name] for name in names if self._relays[name].peers]
            victims = [relay for relay in victims if not relay.is_cut]
        else:
            victims = [self.services[name] for name in fault.victims if self.services[name].is_well]
        for victim in victims:
            match fault.kind:
                case "kill":
                    victim.end(signal.SIGKILL, fault.seconds)
                case "terminate":
                    victim.end(signal.SIGTERM, fault.seconds)
                case "freeze":
                    victim.freeze(fault.seconds)
                case "partition":
                    victim.mend_at = time.monotonic() + fault.seconds
                case "reset":
                    victim.reset()
        if victims:
            self.struck.append((fault, self._moment))
            with (self._folder / "faults.log").open("a") as log:
                print(f"{time.time() % 1000:.2f} at moment {self._moment}: {fault}", file=log)
        return bool(victims)

    def _let_go(self):
        """Close this process's copies of the sockets."""
        self._news.close()
        for relay in self._relays.values():
            relay.reset()
            relay.listener.close()

    def _report_moments(self):
        """In the coordinator's process: say how far it has come, and change nothing else."""
        self._let_go()
        step = 0

        def after(owner, name, act):
            original = getattr(owner, name)

            def wrapped(*arguments, **keywords):
                result = original(*arguments, **keywords)
                act(*arguments)
                return result

            setattr(owner, name, wrapped)

        def tell(moment):
            self._reporter.send(b"%d" % moment)

        def wrote(*_):
            nonlocal step
            tell(step)
            if step:
                step += 1
                time.sleep(0.02)  # or the step would be over before a fault could reach it

        def save_result(checkpointer, result, original=Checkpointer.save_result):
            nonlocal step
            step = RESULTS
            wrote()
            original(checkpointer, result)

        Checkpointer.save_result = save_result
        after(Cluster, "_open", lambda cluster, *_: tell(cluster.number))
        after(os, "fsync", wrote)
        after(os, "replace", wrote)
