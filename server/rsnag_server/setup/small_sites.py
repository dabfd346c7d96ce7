"""Sites with so few rows that their own Hessian would come close to giving those rows away."""

import logging

from rsnag_common.notices import Notice
from rsnag_common.problem.task import Site
from rsnag_common.text import counted, listing
from rsnag_server.membership.roster import Roster

log = logging.getLogger("rsnag")


def warn_of_hessian(roster: Roster, sites: tuple[Site, ...], parameters: int) -> None:
    """Call it before the sites are asked for their Hessians in this many parameters."""
    pairs = zip(roster.seats, sites, strict=True)
    names = [seat.name for seat, site in pairs if site.is_small_for(parameters)]
    text = (
        f"This job takes each site's Hessian in {counted(parameters, 'parameter')}. That can give "
        f"away the rows of {listing(names)}, which are too few for so many. With "
        "--secure-aggregation, the coordinator would see only the sum over all sites."
    )
    if names and text not in roster.warnings:
        log.warning("%s", text)
        roster.warnings.append(Notice("small_site", text, sites=names, parameters=parameters))
