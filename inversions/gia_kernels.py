"""Kernels for viscosity and for ice of sea level at Ångermanland and of the uplift at Umeå, with no blur."""

import functools
from typing import Any

import numpy as np
import study
from matplotlib.figure import Figure

import jaxcitcom as jc
from jaxcitcom import inverse, io, plot
from jaxcitcom.benchmarks.kernels import ANGERMANLAND, DATA, KYR, UMEA, against_twin, rebound_model

quick, folder = study.start(__doc__)
REGION = (-12, 50), (50, 76)
ADDED = -12 * KYR
"""The ice kernel is drawn for ice that is added between this slice of the history and the next."""

coarse = {
    "elements": 3,
    "depths": (2885.5, 1260, 670, 420, 100, 60, 0),
    "refine": (jc.Refinement(*ANGERMANLAND, 800e3, 300e3),),
    "max_step": 2 * KYR,
}
model = rebound_model(**coarse if quick else {})
study.say(model.mesh)
kernels, twins = (
    inverse.kernels(model, DATA, ("viscosity", "ice"), radial=radial) for radial in (False, True)
)
for row in against_twin(kernels, twins):
    difference = f" They differ by {100 * abs(row.error):.2f} % of the largest layer's." * row.judged
    study.say(f"{row.quantity}: {row.value:.3f}, and the twin {row.reference:.3f}.{difference}")
for name in DATA:
    sums = kernels[name]["viscosity"].profile() * np.diff(model.mesh.radii)
    study.say(f"{name}: the layers' sums from the top down are {np.round(sums[::-1], 2)}")
    own, twin = kernels[name]["ice"].lasting, twins[name]["ice"].lasting
    error = np.abs(own - twin).max(axis=(1, 2)) / np.abs(twin).max(axis=(1, 2))
    study.say(
        f"{name}: the ice kernel less the twin's, in % of each interval's peak, is {np.round(100 * error, 1)}"
    )
units = dict(zip(DATA, ("m", "mm yr-1"), strict=True))
for suffix in ("vtkhdf", "nc"):
    io.save_kernels(folder / f"gia_kernels.{suffix}", model.mesh, kernels, units=units)


def per_cube(kernel: Any, *place: Any) -> Any:
    return 1e15 * kernel.at(*place)


figure, surface = Figure((18, 8), layout="constrained"), model.planet.radius
figure.suptitle("Kernels of point data: ICE-6G_C on VM5a, with moving shorelines and rotation")
for axes, name, (east, north) in zip(figure.subplots(2, 4), DATA, (ANGERMANLAND, UMEA), strict=True):
    kernel, ice, unit = kernels[name]["viscosity"], kernels[name]["ice"], units[name].replace(" yr-1", "/yr")
    sample = functools.partial(per_cube, kernel)
    style = {"label": f"{unit} per ln(viscosity) and (100 km)³", "cmap": "PuOr_r"}
    plot.depth_slice(sample, surface - 300e3, axes[0], region=REGION, title=f"{name}, at 300 km", **style)
    route = (east, north - 14), (east, north + 14), (surface - 1260e3, surface)
    plot.section(sample, *route, axes[1], title="Along the site's meridian", **style)
    profiles = {"3-D, integrated over spheres": kernel, "radial twin": twins[name]["viscosity"]}
    plot.kernel_profile(profiles, axes[2], label=f"{unit} per km of depth")
    index = np.abs(ice.times - ADDED).argmin()
    title = "Ice added from {:.0f} to {:.0f} ka".format(*-ice.times[index : index + 2] / KYR)
    grid = ice.longitude, ice.latitude, 1e12 * ice.lasting[index]
    plot.map(grid, axes[3], region=REGION, title=title, label=f"{unit} per 1000 km³", cmap="PuOr_r")
study.save(figure, folder / "gia_kernels.png")
