"""The paper's update rules. Coordinator and workers run this same code on their replicas.

Each rule offers the point y at which to take the next sketched gradient g = PPᵀ∇f(y), and steps
with that g. All are linear in the points, so they work on lifted points too.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rsnag_common.arrays import State, Vector


@dataclass(frozen=True)
class Constants:
    smoothness: float
    mu: float
    omega: float
    ell: float


class Rule(ABC):
    y: Vector
    """It may be overwritten by later steps."""

    @property
    @abstractmethod
    def x(self) -> Vector: ...

    @abstractmethod
    def step(self, g: Vector) -> None: ...

    @abstractmethod
    def state(self, dimension: int) -> State:
        """The state, with points cut back to their first `dimension` entries."""

    @abstractmethod
    def restore(self, state: State, lift: Callable[[Vector], Vector]) -> None: ...


class GradientDescent(Rule):
    """x ← x − ηg."""

    def __init__(self, start: Vector, rate: float) -> None:
        self.y = start
        self._rate = rate

    @property
    def x(self) -> Vector:
        return self.y

    def step(self, g: Vector) -> None:
        self.y = self.y - self._rate * g

    def state(self, dimension: int) -> State:
        return {"x": self.x[:dimension]}

    def restore(self, state: State, lift: Callable[[Vector], Vector]) -> None:
        self.y = lift(state["x"])


class StronglyConvexNesterov(Rule):
    """RS-NAG-SC, the paper's Algorithm 2. With θ = √(μ/Lωℓ):

    y = (x + θz)/(1 + θ);   x ← y − g/Lℓ;   z ← (1 − θ)z + θy − θg/μ.
    """

    _x: Vector | None
    _rows: Vector
    """z and y, and room for g."""
    _last: Vector
    """The same of the step before."""

    def __init__(self, start: Vector, constants: Constants) -> None:
        self._rate = 1 / (constants.smoothness * constants.ell)
        theta = min(1.0, math.sqrt(constants.mu * self._rate / constants.omega))
        self._blend = np.array([1, theta]) / (1 + theta)
        # The new z and y from the old z, y and g: one product is far quicker than ten passes.
        x_and_z = np.array([[0, 1, -self._rate], [1 - theta, theta, -theta / constants.mu]])
        self._update = np.vstack([x_and_z[1], self._blend @ x_and_z])
        self._move_to(start, start)

    @property
    def x(self) -> Vector:
        """Few rounds need it, so it is worked out on demand, from the last y and g."""
        if self._x is None:
            self._x = self._last[1] - self._rate * self._last[2]
        return self._x

    def step(self, g: Vector) -> None:
        self._last, self._rows = self._rows, self._last
        self._last[2] = g
        self._update.dot(self._last, out=self._rows[:2])
        self._x, self.y = None, self._rows[1]

    def state(self, dimension: int) -> State:
        return {"x": self.x[:dimension], "z": self._rows[0, :dimension].copy()}

    def restore(self, state: State, lift: Callable[[Vector], Vector]) -> None:
        self._move_to(lift(state["x"]), lift(state["z"]))

    def _move_to(self, x: Vector, z: Vector) -> None:
        self._x, self.y = x, self._blend @ [x, z]
        self._rows = np.array([z, self.y, np.zeros_like(x)])
        self._last = np.empty_like(self._rows)


class ConvexNesterov(Rule):
    """RS-NAG-C, the paper's Algorithm 1. With m = 1/2Lℓ and a = (m + √(m² + 2ωmA))/ω:

    y = (Ax + az)/(A + a);   x ← y − g/Lℓ;   z ← z − ag;   A ← A + a.
    """

    def __init__(self, start: Vector, constants: Constants) -> None:
        self._rate = 1 / (constants.smoothness * constants.ell)
        self._omega = constants.omega
        self._move_to(start, start, 0.0)

    @property
    def x(self) -> Vector:
        return self._x

    def step(self, g: Vector) -> None:
        self._move_to(self.y - self._rate * g, self._z - self._a * g, self._total + self._a)

    def state(self, dimension: int) -> State:
        return {"x": self.x[:dimension], "z": self._z[:dimension], "A": np.array([self._total])}

    def restore(self, state: State, lift: Callable[[Vector], Vector]) -> None:
        self._move_to(lift(state["x"]), lift(state["z"]), float(state["A"][0]))

    def _move_to(self, x: Vector, z: Vector, total: float) -> None:
        m = self._rate / 2
        self._x, self._z, self._total = x, z, total
        self._a = m * (1 + math.sqrt(1 + 2 * self._omega * total / m)) / self._omega
        self.y = x + self._a / (total + self._a) * (z - x)
