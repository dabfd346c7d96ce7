"""l1·‖w‖₁ + (l2/2)‖w‖². With l2 = 0 it is the lasso's."""

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.penalties.ridge import Ridge


class ElasticNet(Ridge):
    def value(self, x: Vector) -> float:
        return super().value(x) + self.l1 * float(np.abs(self.covered(x)).sum())
