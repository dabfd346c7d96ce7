"""The penalties. To add one, write its file and list it here."""

from rsnag_common.penalties.base import Penalty
from rsnag_common.penalties.elastic_net import ElasticNet
from rsnag_common.penalties.ridge import Ridge

PENALTIES: dict[str, type[Penalty]] = {
    "l2": Ridge,
    "elastic-net": ElasticNet,
}
