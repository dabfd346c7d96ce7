"""Set-up for sites that fine-tune a network: all follow the recipe that the first proposes."""

from collections.abc import Sequence
from dataclasses import replace

from rsnag_common import messages as m
from rsnag_common.errors import InputError, ProtocolError
from rsnag_common.problem.task import Problem
from rsnag_server.membership.cluster import Cluster
from rsnag_server.meter import SETUP
from rsnag_server.options import Options
from rsnag_server.setup import constants


def agree(
    cluster: Cluster, options: Options, descriptions: Sequence[m.Description], has_start: bool
) -> tuple[Problem, bytes]:
    """The problem, and the recipe. Each site checks its weights against that when it gets it."""
    seats, solver = cluster.roster.seats, options.solver
    for seat, description in zip(seats, descriptions, strict=True):
        if not description.batch_size:
            raise InputError(
                f"{seat.name} runs a plain objective, and other sites a FineTuning. "
                "Start them all the same way."
            )
    _check_options(options, has_start)
    given = {setting.name: setting.value for setting in solver.settings}
    request = m.Propose(solver.rank, given.get("learning_rate"), solver.seed % 2**64)
    requests = [None if seat.index else request for seat in seats]
    proposal: m.Proposal = cluster.exchange(SETUP, requests, m.Proposal, _checked)[0]
    rows = sum(each.rows for each in descriptions)
    epoch_steps = sum(each.rows / rows * each.rows / each.batch_size for each in descriptions)
    problem = constants.shape(proposal.dimension, 1, 0, "")
    return replace(problem, epoch_steps=epoch_steps, tensors=proposal.tensors), proposal.recipe


def _checked(site: int, proposal: m.Proposal) -> m.Proposal:
    if not (proposal.recipe and proposal.dimension and proposal.tensors):
        raise ProtocolError("a recipe that trains nothing")
    return proposal


def _check_options(options: Options, has_start: bool) -> None:
    model = options.model
    unusable = {
        "x0": has_start,
        "--start-from": options.start_from is not None,
        "--C": model.C is not None,
        "--l2": model.l2,
        "--sketch": options.solver.sketch != "auto",
    }
    if flags := [flag for flag, is_given in unusable.items() if is_given]:
        raise InputError(
            f"{flags[0]} does not apply to fine-tuning, which starts from the sites' pretrained "
            "weights and takes --epochs, --rank, --learning-rate and --local-steps. Leave it out."
        )
