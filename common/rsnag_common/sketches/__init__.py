"""The sketches that users can name. To add one, write its file and list it here."""

from rsnag_common.sketches.base import Sketch
from rsnag_common.sketches.coordinate import Coordinate
from rsnag_common.sketches.gaussian import Gaussian
from rsnag_common.sketches.haar import Haar
from rsnag_common.sketches.sign import Sign

SKETCHES: dict[str, type[Sketch]] = {
    "haar": Haar,
    "coordinate": Coordinate,
    "gaussian": Gaussian,
    "sign": Sign,
}
