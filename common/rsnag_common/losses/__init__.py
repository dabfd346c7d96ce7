"""The losses that users can name. To add one, write its file and list it here."""

from rsnag_common.losses.base import Loss
from rsnag_common.losses.logistic import Logistic
from rsnag_common.losses.poisson import Poisson
from rsnag_common.losses.softmax import Softmax
from rsnag_common.losses.squared import Squared

LOSSES: dict[str, Loss] = {
    "logistic": Logistic(),
    "squared": Squared(),
    "softmax": Softmax(),
    "poisson": Poisson(),
}
