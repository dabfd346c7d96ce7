"""A real worker process that misbehaves at chosen rounds.

    python faulty_worker.py DATA ADDRESS SCRIPT_FOLDER

The folder holds a file for each fault still to come, named after the number of the request that
sets it off and holding the fault's name. Each is removed as it fires, so a restart skips it.
"""

import sys
from dataclasses import replace
from pathlib import Path

from rsnag_common import messages as m
from rsnag_common.errors import RsnagError
from rsnag_proto import wire
from rsnag_proto.channel import Address, Credentials
from rsnag_proto.parts import Framing
from rsnag_worker.sources import FileSource
from rsnag_worker.transports import dialler, grpc_client
from rsnag_worker.worker import Worker


class Outbox(Framing):
    """Lets one request have several replies."""

    def send(self, item):
        for frame in item if isinstance(item, list) else [item]:
            super().send(frame)


class FaultyWorker(Worker):
    def __init__(self, source, script):
        super().__init__(source)
        self.faults = sorted(script.glob("[0-9]*"), key=lambda path: int(path.name))

    def handle(self, frame):
        number, request = wire.decode_down(frame)
        if not (self.faults and isinstance(request, m.Round)) or number < int(self.faults[0].name):
            return super().handle(frame)
        fault = self.faults[0].read_text()
        self.faults.pop(0).unlink()
        if fault == "cut before":
            return self.cut()
        reply = super().handle(frame)
        answer = wire.decode_up(reply)[1]
        payload = answer.payload
        match fault:
            case "cut after":
                return self.cut()
            case "stale":
                return [wire.encode_up(number - 3, m.Answer(payload, loss=1e9)), reply]
            case "repeat":
                return [reply, reply]
            case "short":
                short = replace(payload, values=payload.values[:-4], count=payload.count + 1)
                return wire.encode_up(number, replace(answer, payload=short))
            case "nan":
                spoilt = replace(payload, numbers=(*payload.numbers[1:], float("nan")))
                return wire.encode_up(number, replace(answer, payload=spoilt))
            case "nan values":
                spoilt = replace(payload, values=b"\xff" * len(payload.values))
                return wire.encode_up(number, replace(answer, payload=spoilt))
            case "garbage":
                return b"\xff\xfe not protobuf"
        return reply

    def cut(self):
        self.stop = m.Stop("paused", "the link was cut")


if __name__ == "__main__":
    data, address, script = Path(sys.argv[1]), sys.argv[2], Path(sys.argv[3])
    dialler.Framing = Outbox
    worker = FaultyWorker(FileSource(data.name, data), script)
    try:
        grpc_client.work(worker, Address.parse(address, "address"), Credentials(), patience=60)
    except RsnagError as error:
        sys.exit(str(error))
