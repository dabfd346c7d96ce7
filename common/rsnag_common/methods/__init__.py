"""The methods that users can name. To add one, write its file and list it here."""

from rsnag_common.methods import adaptive, lbfgs, local_adam, newton, paper, working_set
from rsnag_common.methods.base import Method
from rsnag_common.methods.baselines import diana, topk

METHODS: dict[str, Method] = {
    "adaptive": adaptive.ADAPTIVE,
    "rs-nag": paper.RS_NAG,
    "rs-gd": paper.RS_GD,
    "nag": paper.NAG,
    "gd": paper.GD,
    "lbfgs": lbfgs.LBFGS,
    "newton": newton.NEWTON,
    "working-set": working_set.WORKING_SET,
    "local-adam": local_adam.LOCAL_ADAM,
    "topk": topk.TOPK,
    "diana": diana.DIANA,
}
