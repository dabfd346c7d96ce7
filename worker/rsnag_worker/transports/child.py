"""The process that a local launcher starts for each worker.

Its job comes pickled down a pipe from its parent, never from a file or the network. The pipe then
stays open, and its end tells the child that the parent is gone, however that happened.
"""

import os
import pickle
import sys
import threading


def _exit_with_parent() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(1)


def main() -> None:
    try:
        sys.path[:], job = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):
        os._exit(1)
    threading.Thread(target=_exit_with_parent, daemon=True).start()

    from rsnag_common.errors import RsnagError
    from rsnag_worker.transports.grpc_client import work
    from rsnag_worker.worker import Worker

    source, address, credentials = pickle.loads(job)
    del job
    status = 0
    try:
        work(Worker(source), address, credentials, patience=0)
    except RsnagError as error:  # the coordinator knows of it, and tells the user
        status = error.exit_status
    sys.stdout.flush()
    os._exit(status)


if __name__ == "__main__":
    main()
