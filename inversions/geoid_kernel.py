"""Kernels of one geoid coefficient, checked against the radial twin and against scaling on two meshes."""

from typing import Any

import geoid
import numpy as np
import study
from matplotlib.figure import Figure

import jaxcitcom as jc
from jaxcitcom import inverse, io, plot

quick, folder = study.start(__doc__)
CORE, SURFACE = geoid.CORE, geoid.SURFACE
DEGREE, ORDER = (2, 2) if quick else (4, 2)
NAME = f"geoid cos {DEGREE} {ORDER}"
viscosity = jc.RadialProfile.layers([CORE, SURFACE - 660e3, SURFACE - 100e3], [3e22, 1e21, 1e22])
density = geoid.density().truncate(4 if quick else 12)
data = {NAME: lambda result: result.geoid.cos[DEGREE, ORDER]}

for elements, layers in [(3, 8)] if quick else [(8, 16), (10, 24)]:
    radii = jc.radial_grid(CORE, SURFACE, layers, [*viscosity.jumps, SURFACE - 220e3])
    model = jc.FlowModel(jc.SphericalShell(elements, radii), viscosity, density, max_degree=DEGREE)
    kernels = inverse.kernels(model, data, ("viscosity", "density"))
    kernel, twin = kernels[NAME]["viscosity"], inverse.kernels(model, data, radial=True)[NAME]["viscosity"]
    profiles = {"3-D, integrated over spheres": kernel, "radial twin": twin}
    difference = np.abs(kernel.profile() - twin.profile()).max() / np.abs(twin.profile()).max()
    gross = np.abs(kernel.profile()) @ np.diff(radii)
    study.say(
        f"12 x {elements} x {elements} x {layers} elements: the coefficient is {kernel.datum:.3f} m and the "
        f"twin's {twin.datum:.3f} m. The profiles differ by {100 * difference:.2f} % of the peak. The "
        f"integral is {abs(kernel.integral()) / gross:.1e} of that of the profile's size."
    )
io.save_kernels(folder / "geoid_kernel.vtkhdf", model.mesh, kernels)


def per_cube(name: str) -> Any:
    return lambda *place: 1e18 * kernels[NAME][name].at(*place)


figure = Figure((13, 7.5), layout="constrained")
figure.suptitle(f"Kernels of the geoid's cosine coefficient of degree {DEGREE} and order {ORDER}")
maps, sections = figure.subplots(2, 3)
units = {"viscosity": "m per ln(viscosity) in (1000 km)³", "density": "m per kg/m³ in (1000 km)³"}
for ax, (name, depth) in zip(maps, (("viscosity", 450), ("viscosity", 1200), ("density", 450)), strict=True):
    title = f"{name.capitalize()}, at {depth} km"
    plot.depth_slice(per_cube(name), SURFACE - 1e3 * depth, ax, title=title, label=units[name], cmap="PuOr_r")
for ax, name in zip(sections[::2], units, strict=True):
    route = (40, 0), (200, 0), (CORE, SURFACE)
    plot.section(per_cube(name), *route, ax, title=name.capitalize(), label=units[name], cmap="PuOr_r")
plot.kernel_profile(profiles, sections[1], label="m per ln(viscosity) and km of depth")
study.save(figure, folder / "geoid_kernel.png")
