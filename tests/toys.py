"""Solvers of a user's own, with exact solutions."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxcitcom.coupling import Clock, Participant, Sample


class Toy(Participant):
    """One temperature. Its state is that, the time, and the calls of `advance`."""

    rate: Any
    step: float
    steps: int = eqx.field(static=True, default=4)
    group: Any = eqx.field(static=True, default=None)
    gives: ClassVar = frozenset({"temperature"})

    @property
    def communicator(self):
        return self.group

    @property
    def most_steps(self):
        return self.steps + 1

    def contains(self, points):
        return np.ones(len(points), bool)

    def start(self):
        return 1.0, 0.0, jnp.int32(0)

    def clock(self, state):
        return Clock(state[1], state[2], state[2] > self.steps, jnp.isnan(state[0]))

    def sample(self, state, places, names):
        return Sample(temperature=state[0] * jnp.ones(len(places)))

    def result(self, state, records):
        return state[0]


class Oven(Toy):
    """Warms at its rate."""

    def advance(self, state, cache, span):
        temperature, time, calls = state
        length = jnp.where(calls > 0, self.step, 0)
        return (temperature + self.rate * length, time + length, calls + 1), cache

    def overlap(self, embedded):
        return None, np.zeros((1, 3))

    def absorb(self, state, places, temperature):
        return temperature[0], *state[1:]


class Loaf(Toy):
    """Warms at its rate times the temperature round it, by the midpoint rule."""

    needs: ClassVar = frozenset({"temperature"})

    def embedded_in(self, containing):
        return self, np.zeros((2, 3))

    def advance(self, state, cache, span):
        temperature, time, calls = state
        length = span.clip(time, self.step)
        gain = self.rate * length * span.at(time + length / 2).temperature[0]
        return (temperature + gain, time + length, calls + 1), cache


class Shear(Participant):
    """The flow u = (shear z + speed, 0, rise), which carries T = slope (z - rise t) + 300 K."""

    gives: ClassVar = frozenset({"velocity", "stress", "temperature"})
    most_steps: ClassVar = 4
    step, shear, speed, rise, slope, viscosity = 1e12, 2e-13, 1e-9, 3e-9, -0.01, 1e19

    def contains(self, points):
        return np.abs(points).max(axis=1) < 1e6

    def start(self):
        return jnp.int32(0)

    def advance(self, state, cache, span):
        return state + 1, cache

    def clock(self, state):
        return Clock(self.step * jnp.maximum(state - 1, 0), state, state >= self.most_steps)

    def sample(self, state, places, names):
        z = places[:, 2]
        velocity = jnp.stack([self.shear * z + self.speed, 0 * z, self.rise + 0 * z], axis=1)
        stress = self.viscosity * self.shear * np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]])
        temperature = 300 + self.slope * (z - self.rise * self.clock(state).time)
        return Sample(velocity, None, stress + 0 * z[:, None, None], temperature)
