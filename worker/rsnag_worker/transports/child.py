"""The process that a local launcher starts for each worker.

Its job comes pickled down a pipe from its parent, never from a file or the network. The pipe then
stays open, and its end tells the child that the parent is gone, however that happened.
"""

import os
import pickle
import sys
import threading


def _take_pipe() -> int:
    """Move the pipe away from standard input.

    On Windows, loading NumPy or SciPy hangs while a thread reads that (numpy#24290).
    """
    pipe, nothing = os.dup(0), os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)
    return pipe


def _exit_with_parent(pipe: int) -> None:
    while os.read(pipe, 1):
        pass
    os._exit(1)


def main() -> None:
    try:
        with open(0, "rb", closefd=False) as stream:
            sys.path[:], job = pickle.load(stream)
    except (EOFError, pickle.UnpicklingError):
        os._exit(1)
    pipe = _take_pipe()

    from rsnag_common.errors import RsnagError
    from rsnag_worker.transports.grpc_client import work
    from rsnag_worker.worker import Worker

    threading.Thread(target=_exit_with_parent, args=(pipe,), daemon=True).start()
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
