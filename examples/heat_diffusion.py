"""A new kind of model, which gets gradients, checkpoints and coupling without any change to the package."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.coupling import Clock, Participant, Sample, Span


class Diffusion(Participant):
    """Heat diffusion along a rod from x = `left` to `right`, in SI units, by explicit steps of `step`."""

    diffusivity: Array | float
    temperature: Array
    step: float
    left: float = eqx.field(static=True)
    right: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    needs = gives = frozenset({"temperature"})
    most_steps = property(lambda self: self.steps + 1)
    nodes = property(lambda self: np.linspace(self.left, self.right, len(self.temperature)))

    def start(self) -> dict:
        return {"temperature": self.temperature, "time": 0.0, "calls": 0}

    def advance(self, state: dict, cache: None, span: Span | None) -> tuple[dict, None]:
        heat, time, calls = state["temperature"], state["time"], state["calls"]
        length = jnp.where(calls > 0, self.step, 0) if span is None else span.clip(time, self.step)
        rate = self.diffusivity * jnp.diff(heat, 2) / (self.nodes[1] - self.nodes[0]) ** 2
        heat = heat.at[1:-1].add(length * rate)
        if span is not None:  # The rod lies in a longer one, which gives the temperature at its ends.
            heat = heat.at[np.array([0, -1])].set(span.at(time + length).temperature)
        return {"temperature": heat, "time": time + length, "calls": calls + 1}, cache

    def clock(self, state: dict) -> Clock:
        failed = ~jnp.isfinite(state["temperature"]).all()
        return Clock(state["time"], state["calls"], state["calls"] > self.steps, failed)

    def contains(self, points: np.ndarray) -> np.ndarray:
        return (self.left <= points[:, 0]) & (points[:, 0] <= self.right)

    def sample(self, state: dict, places: np.ndarray, names: frozenset[str]) -> Sample:
        return Sample(temperature=jnp.interp(places[:, 0], self.nodes, state["temperature"]))

    def embedded_in(self, containing: Participant) -> tuple[Participant, np.ndarray]:
        return self, np.array([[self.left, 0, 0], [self.right, 0, 0]])
