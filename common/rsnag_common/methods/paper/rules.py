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
    x: Vector
    y: Vector

    @abstractmethod
    def step(self, g: Vector) -> None: ...

    @abstractmethod
    def state(self, dimension: int) -> State:
        """The state, with points cut back to their first `dimension` entries."""

    @abstractmethod
    def restore(self, state: State, lift: Callable[[Vector], Vector]) -> None: ...


class Descent(Rule):
    """x ← x − ηg."""

    def __init__(self, start: Vector, rate: float) -> None:
        self.x = self.y = start
        self._rate = rate

    def step(self, g: Vector) -> None:
        self.x = self.y = self.x - self._rate * g

    def state(self, dimension: int) -> State:
        return {"x": self.x[:dimension]}

    def restore(self, state: State, lift: Callable[[Vector], Vector]) -> None:
        self.x = self.y = lift(state["x"])


class StronglyConvexNesterov(Rule):
    """RS-NAG-SC, the paper's Algorithm 2. With θ = √(μ/Lωℓ):

    y = (x + θz)/(1 + θ);   x ← y − g/Lℓ;   z ← (1 − θ)z + θy − θg/μ.
    """

    _rows: Vector
    """x, z and y, and room for g."""

    def __init__(self, start: Vector, constants: Constants) -> None:
        rate = 1 / (constants.smoothness * constants.ell)
        theta = min(1.0, math.sqrt(constants.mu * rate / constants.omega))
        self._blend = np.array([1, theta]) / (1 + theta)
        # The new x, z and y from the old z, y and g: one product is far quicker than ten passes.
        x_and_z = np.array([[0, 1, -rate], [1 - theta, theta, -theta / constants.mu]])
        self._update = np.vstack([x_and_z, self._blend @ x_and_z])
        self._move_to(start, start)

    def step(self, g: Vector) -> None:
        old, self._rows = self._rows, np.empty_like(self._rows)
        old[3] = g
        self._update.dot(old[1:], out=self._rows[:3])
        self.x, self.y = self._rows[0], self._rows[2]

    def state(self, dimension: int) -> State:
        return {"x": self.x[:dimension], "z": self._rows[1, :dimension]}

    def restore(self, state: State, lift: Callable[[Vector], Vector]) -> None:
        self._move_to(lift(state["x"]), lift(state["z"]))

    def _move_to(self, x: Vector, z: Vector) -> None:
        self.x, self.y = x, self._blend @ [x, z]
        self._rows = np.array([x, z, self.y, np.zeros_like(x)])


class ConvexNesterov(Rule):
    """RS-NAG-C, the paper's Algorithm 1. With m = 1/2Lℓ and a = (m + √(m² + 2ωmA))/ω:

    y = (Ax + az)/(A + a);   x ← y − g/Lℓ;   z ← z − ag;   A ← A + a.
    """

    def __init__(self, start: Vector, constants: Constants) -> None:
        self._rate = 1 / (constants.smoothness * constants.ell)
        self._omega = constants.omega
        self._move_to(start, start, 0.0)

    def step(self, g: Vector) -> None:
        self._move_to(self.y - self._rate * g, self._z - self._a * g, self._total + self._a)

    def state(self, dimension: int) -> State:
        return {"x": self.x[:dimension], "z": self._z[:dimension], "A": np.array([self._total])}

    def restore(self, state: State, lift: Callable[[Vector], Vector]) -> None:
        self._move_to(lift(state["x"]), lift(state["z"]), float(state["A"][0]))

    def _move_to(self, x: Vector, z: Vector, total: float) -> None:
        m = self._rate / 2
        self.x, self._z, self._total = x, z, total
        self._a = m * (1 + math.sqrt(1 + 2 * self._omega * total / m)) / self._omega
        self.y = x + self._a / (total + self._a) * (z - x)
