"""The penalties. To add one, write its file and list it here."""

from rsnag_common.penalties.base import Penalty
from rsnag_common.penalties.elastic_net import ElasticNetPenalty
from rsnag_common.penalties.ridge import RidgePenalty

PENALTIES: dict[str, type[Penalty]] = {
    "l2": RidgePenalty,
    "elastic-net": ElasticNetPenalty,
}
