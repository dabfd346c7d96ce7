"""The methods that users can name. To add one, write its file and list it here."""

from rsnag_common.methods import adaptive, diana, lbfgs, paper, topk
from rsnag_common.methods.base import Method

METHODS: dict[str, Method] = {
    "adaptive": adaptive.ADAPTIVE,
    "rs-nag": paper.RS_NAG,
    "rs-gd": paper.RS_GD,
    "nag": paper.NAG,
    "gd": paper.GD,
    "lbfgs": lbfgs.LBFGS,
    "topk": topk.TOPK,
    "diana": diana.DIANA,
}
