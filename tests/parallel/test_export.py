"""Every kind of model and its gradient lower for accelerators, none of which is needed for that.

JAX keeps constants from one precision when a process changes to the other, so float32 has its own process.
"""

import re
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import kinds
import pytest

import jaxcitcom as jc

SLOW = "sea_level", "twin", "corrected", "convection", "coupled"


def scaled(model, factor):
    if isinstance(model, jc.CoupledModel):
        return eqx.tree_at(lambda m: m.containing, model, model.containing.scale_viscosity(factor))
    return model.scale_viscosity(factor)


def check_lowering(kind, platforms):
    model, field = getattr(kinds, kind)()
    both = jax.value_and_grad(lambda factor, model: jnp.sum(field(jc.solve(scaled(model, factor))) ** 2))
    text = jax.export.export(jax.jit(both), platforms=platforms)(jnp.ones(()), model).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert "stablehlo.while" in text
    assert not [name for name in targets if re.search("callback|lapack", name)]
    assert not re.search(r"stablehlo\.(send|recv|outfeed)", text)
    assert bool(re.search(r"[x<]f64>", text)) == jax.config.jax_enable_x64


@pytest.mark.parametrize("kind", ["sharp_flow", *(pytest.param(k, marks=pytest.mark.slow) for k in SLOW)])
def test_a_model_and_its_gradient_lower_for_cuda_with_no_callback(kind):
    check_lowering(kind, ["cuda"])


@pytest.mark.parametrize("kinds_", [["sharp_flow"], pytest.param(SLOW, marks=pytest.mark.slow)])
def test_in_float32_they_lower_for_cuda_and_tpu_with_no_stray_float64(kinds_):
    paths = [str(Path(module).parent) for module in (__file__, kinds.__file__)]
    script = f"""import sys; sys.path += {paths!r}; import jax, test_export
jax.config.update("jax_enable_x64", False)
for kind in {kinds_!r}: test_export.check_lowering(kind, ["cuda", "tpu"])"""
    subprocess.run([sys.executable, "-c", script], check=True)
