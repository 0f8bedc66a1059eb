"""Published benchmarks. Each is a module here with `run() -> Iterator[Row]`, imported when asked for."""

import importlib
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxcitcom.benchmarks.report import Row
from jaxcitcom.errors import InputError

if TYPE_CHECKING:
    from jaxcitcom.benchmarks.euen2023 import convection_case

__all__ = ["BENCHMARKS", "Row", "convection_case", "run"]

BENCHMARKS = {
    "stokes": "Response of a shell to a sheet load (Zhong et al. 2008)",
    "convergence": "Orders of convergence of geoid, velocity and pressure on all geometries",
    "hc": "The geoid of SMEAN against that of HC, free-slip and with plates",
    "iterations": "Iteration counts of the Stokes solver from 4 to 32 elements per cap edge",
    "sinkers": "Iteration counts for many stiff balls, smooth (Rudi et al. 2017) and sharp",
    "machine": "The solver's speed on this machine's ranks or devices, to send to the project",
    "scaling": "Messages and sums of an iteration, counted for thousands of ranks, and a projection",
    "love": "Love numbers of the 3-D solver for CitcomSVE's cases of one harmonic",
    "spada": "Uplift, geoid and polar motion under an ice cap (Spada et al. 2011)",
    "martinec": "The sea-level equation, in the twin and in 3-D (Martinec et al. 2018)",
    "ice6g": "The glacial cycle of ICE-6G_C on VM5a, against its authors (Peltier et al. 2015)",
    "deglaciation": "The last 26 kyr of ICE-6G_C in 3-D, against the twin",
    "corrected": "A coarse mesh that the twin corrects, against a fine one, at the sites of real data",
    "refinement": "A load 60 km wide on a refined shell, against Love numbers, and the cost of refining",
    "klemann": "An ice cap over a weak column, on a refined shell (Klemann et al., draft)",
    "seakon": "Discs on laterally varying Earths, and a glacial cycle (Swierczek-Jereczek et al. 2024)",
    "weerdesteijn": "A disc of ice on a flat Earth, with a weak cylinder (Weerdesteijn et al. 2023)",
    "scott": "Burgers and power-law rheology in that box (Scott et al. 2025)",
    "fingerprint": "Greenland's and West Antarctica's fingerprints, against pyslfp and Slangen et al. (2014)",
    "handover": "Antarctic ice at 32 km that is handed over every ten years, against the whole history",
    "gradient": "Time and memory of a gradient through ice, shorelines, rotation and 3-D viscosity",
    "kernels": "Kernels of data at a point, for viscosity against the twin and for ice against pyslfp",
    "blankenbach": "Steady convection in a square (Blankenbach et al. 1989)",
    "king": "Compressible convection in a square, anelastic and truncated (King et al. 2010)",
    "tosi": "Stagnant and yielding lids in a square (Tosi et al. 2015)",
    "vankeken": "The overturn of a light layer, and a subduction wedge (van Keken et al. 1997, 2008)",
    "A1 to A9, C1 to C4": "Thermal convection in a shell (Zhong et al. 2008; Euen et al. 2023)",
    "thermochemical": "Convection over a dense layer, which tracers must conserve",
    "coupling": "A region inside a larger model (Tan et al. 2006); coupling-a1 to coupling-b5 run one case",
}
"""A one-line description of each benchmark, by its name."""


def run(name: str) -> Iterator[Row]:
    """Runs the benchmark of this name, and yields its rows as they are computed."""
    from jaxcitcom.benchmarks.euen2023 import CASES

    if name.upper() in CASES or name.lower() == "thermochemical":
        case = name.upper() if name.upper() in CASES else name.lower()
        return importlib.import_module(f"{__name__}.convection").run(case)
    if re.fullmatch("coupling-([ab][1-5]|fine|loading)", name.lower()):
        return importlib.import_module(f"{__name__}.coupling").run(name.lower().partition("-")[2])
    if name.lower() not in BENCHMARKS:
        raise InputError(f"there is no benchmark {name!r}: choose from {', '.join(BENCHMARKS)}")
    return importlib.import_module(f"{__name__}.{name.lower()}").run()


def __getattr__(name: str) -> object:
    """Imports `convection_case` on first use, so that the command's help needs no JAX."""
    if name != "convection_case":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.euen2023").convection_case
