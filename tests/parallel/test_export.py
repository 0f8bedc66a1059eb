"""Every kind of model and its gradient lower for accelerators, none of which is needed for that."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import kinds
import numpy as np
import pytest

import jaxcitcom as jc

SLOW = "sea_level", "twin", "corrected", "convection", "coupled"


def scaled(model, factor):
    if isinstance(model, jc.CoupledModel):
        return eqx.tree_at(lambda m: m.containing, model, model.containing.scale_viscosity(factor))
    return model.scale_viscosity(factor)


@pytest.mark.parametrize("kind", ["flow", *(pytest.param(kind, marks=pytest.mark.slow) for kind in SLOW)])
@pytest.mark.parametrize("x64", [True, False])
def test_a_model_and_its_gradient_lower_with_no_callback_or_stray_float64(kind, x64):
    with jax.enable_x64(x64):
        model, field = getattr(kinds, kind)()
        both = jax.value_and_grad(lambda factor, model: jnp.sum(field(jc.solve(scaled(model, factor))) ** 2))
        export = jax.export.export(jax.jit(both), platforms=["cuda"] if x64 else ["cuda", "tpu"])
        text = export(jnp.asarray(np.float64(1)), model).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert "stablehlo.while" in text
    assert not [name for name in targets if re.search("callback|lapack", name)]
    assert not re.search(r"stablehlo\.(send|recv|outfeed)", text)
    assert bool(re.search(r"[x<]f64>", text)) == x64
