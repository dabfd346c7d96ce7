"""Run by the release alone: `rsnag ARGUMENTS`, with Ctrl-C pressed after a fixed number of rounds.

A signal from outside would come too late for the methods that converge in milliseconds.
"""

import itertools
import runpy
import signal
from unittest import mock

from rsnag import session  # the release's module, whatever today's is called

ROUNDS = 6
fit, presses = session.fit, itertools.count()


def press(progress):
    if progress.round >= ROUNDS and next(presses) == 0:
        signal.raise_signal(signal.SIGINT)


with mock.patch.object(session, "fit", lambda *given, watch: fit(*given, None, press, watch)):
    runpy.run_module("rsnag", run_name="__main__")
