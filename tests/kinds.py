"""A small model of each kind, of the Earth in SI units, with a field of its result.

`kinds.py KIND DEVICES BITS FILE` saves that field.
"""

import sys

import jax
import numpy as np

import jaxcitcom as jc

KYR = 1e3 * jc.YEAR
RADII = [3480e3, 5701e3, 6301e3, 6371e3]


def lateral(p):
    return 10 ** (np.sin(np.radians(p.latitude)) * np.cos(np.radians(p.longitude)))


def flow(devices=None):
    field = jc.HarmonicField.single(2, 1)
    model = jc.FlowModel(
        jc.SphericalShell(2, RADII, devices=devices),
        jc.RadialProfile.layers(RADII[:2], [1e22, 1e21]),
        jc.LayeredHarmonics(RADII, field * np.ones(4)),
        top=jc.ImposedVelocity(1e-9 * jc.VectorHarmonics(field, field)),
        max_degree=3,
    )
    return model.scale_viscosity(lateral), lambda result: result.geoid.cos


def sharp_flow(devices=None):
    """A stiff region whose edge cuts elements, for which the solver chooses patches and seepage."""
    model, field = flow(devices)
    return model.scale_viscosity(lambda p: np.where(p.latitude > 50, 1e3, 1.0)).tuned(), field


def _ice_age():
    ice = jc.IceHistory.cap(KYR * np.array([0, 2, 4]), 30, 60, 40, [0, 2000, 500], spacing=20)
    bed = 3e3 * np.cos(np.radians(ice.longitude + ice.latitude[:, None]))
    forcing = jc.Forcing(ice=ice, ocean=jc.MovingShorelines(bed))
    options = {"max_step": KYR, "rotation": jc.Rotation(0.95), "max_degree": 3}
    return (jc.earth_model("M3-L70-V01"), forcing, KYR * np.array([2, 4])), options


def sea_level(devices=None):
    arguments, options = _ice_age()
    model = jc.LoadingModel(jc.SphericalShell(2, RADII, devices=devices), *arguments, **options)
    return model.scale_viscosity(lateral), lambda result: result.sea.change


def twin():
    arguments, options = _ice_age()
    return jc.LoadingModel.twin(*arguments, **options), lambda result: result.sea.change


def corrected():
    model, field = sea_level()
    return jc.TwinCorrected(model, 6), field


def _convecting(mesh):
    start = jc.conductive_temperature(mesh, lambda p: 0.1 * np.sin(5 * p.x + 3 * p.y))
    stepping, laws = jc.Stepping(5, step=2e-4), [jc.laws.FrankKamenetskii(3.0)]
    return jc.ConvectionModel(mesh, jc.Mantle.nondimensional(1e5), 1.0, start, stepping, laws=laws)


def convection(devices=None):
    """This kind and the next are nondimensional."""
    mesh = jc.SphericalShell(2, [0.55, 0.8, 1], devices=devices)
    places = np.arange(0, 360, 30), np.linspace(-80, 80, 12), 0.8
    return _convecting(mesh), lambda result: mesh.evaluate(result.velocity, *places)


def coupled():
    outer = jc.SphericalSector([0, 30, 60], [-20, 10, 40], [0.55, 0.8, 1.0])
    inner = jc.SphericalSector([10, 20, 45], [0, 10, 30], [0.7, 0.9, 1.0])
    return jc.CoupledModel(_convecting(outer), _convecting(inner)), lambda result: result.embedded[0].velocity


if __name__ == "__main__":
    kind, devices, bits, path = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", int(devices))
    jax.config.update("jax_enable_x64", bits == "64")
    model, field = globals()[kind](int(devices))
    np.save(path, field(jc.solve(model)))
