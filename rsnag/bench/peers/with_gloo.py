"""torch.distributed: a solver at every site, and gloo's all-reduce of a 32-bit gradient."""

import math
import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from rsnag.bench.harness import SolvedProblem
from rsnag.bench.harness.datasets import stored_rows
from rsnag.bench.harness.kernel import Counters
from rsnag.bench.peers import solvers
from rsnag.bench.peers.shards import MAX_ROUNDS, SITES, PeerResult, ShardFolder
from rsnag_common.arrays import Vector


def measure(problems: Sequence[ShardFolder], link: str) -> Iterator[PeerResult]:
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.optim.LBFGS([torch.zeros(1)])  # its imports are slow, and the sites inherit them
    return map(_best, problems)


def _best(shards: ShardFolder) -> PeerResult:
    """The conditioning with the fewest rounds. A trial ends when it can no longer win."""
    problem = shards.problem()
    pids, pipes = zip(*(_start(problem, shards, site) for site in range(SITES)), strict=True)

    def ask(word: object) -> Any:
        for pipe in pipes:
            pipe.send(word)
        return [pipe.recv() for pipe in pipes][-1]

    ask("ready")
    counters, trials, budget = Counters(pids), [], MAX_ROUNDS
    solver = f"torch {torch.__version__}: {'OWL-QN' if problem.lasso else 'L-BFGS'}"
    for conditioning in solvers.CONDITIONINGS:
        counters.reset()
        rounds, reached = ask((conditioning, budget))
        usage = counters.read()
        gap = problem.gap(problem.loss(np.append(*ask("model"))))
        trial = PeerResult.of(usage, f"{solver}{conditioning}", gap, rounds)
        print(problem.data.name, trial, file=sys.stderr, flush=True)
        trials.append(((rounds if reached else math.inf, gap), trial))
        budget = rounds if reached else budget
    for pid in pids:
        os.kill(pid, signal.SIGKILL)
    return min(trials, key=lambda scored: scored[0])[1]


def _start(problem: SolvedProblem, shards: ShardFolder, site: int) -> tuple[int | None, Connection]:
    """A pipe's traffic does not cross loopback, so it is not counted."""
    near, far = multiprocessing.Pipe()
    context = multiprocessing.get_context("fork")
    child = context.Process(target=_serve, args=(problem, shards, site, far), daemon=True)
    child.start()
    far.close()
    return child.pid, near


def _serve(problem: SolvedProblem, shards: ShardFolder, site: int, pipe: Connection) -> None:
    rows = stored_rows(shards.files[site])
    rendezvous = (shards.folder / "rendezvous").as_uri()
    dist.init_process_group("gloo", init_method=rendezvous, rank=site, world_size=SITES)
    dist.barrier()
    pipe.send(pipe.recv())
    while True:
        conditioning, budget = pipe.recv()
        fit = solvers.SiteFit(problem, rows, _all_reduce, budget).run(conditioning)
        pipe.send((fit.rounds, fit.reached))
        pipe.recv()
        pipe.send((fit.coef, fit.intercept))


def _all_reduce(values: Vector) -> Vector:
    message = values.astype(np.float32)
    dist.all_reduce(torch.from_numpy(message))
    return message.astype(np.float64)
