"""The data, the forward model and the figures that the studies of glacial rebound share."""

import warnings
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
import study
from matplotlib.axes import Axes

import jaxcitcom as jc
from jaxcitcom import datasets, inverse, io
from jaxcitcom.radial import resolve_rotation

CORE, SURFACE = jc.CMB_RADIUS, jc.EARTH_RADIUS
KYR, MM_PER_YEAR = 1e3 * jc.YEAR, 1e-3 / jc.YEAR
# These include VM5a's boundaries, so that it is one of the models that can be found.
RADII = np.array([CORE, *(SURFACE - 1e3 * np.array([2000, 1260, 670, 420, 220, 100, 60]))])
LAYERS = inverse.Layers(RADII, start=1e21, bounds=(1e19, 1e24))
REGULARISERS = {"viscosity": [inverse.Smoothing(0.3), inverse.Damping(1.0)]}
VM5A = jc.earth_model("PREM-VM5a").viscosity
VM5A_UNKNOWNS = np.log(np.asarray(VM5A.at((RADII[1:] + RADII[:-1]) / 2)))

QUICK = ["ice.spacing=6", "ice.times=[-110, -21, -15, -12, -9, -6, 0]", "output.max_degree=16"]
QUICK += ["time.results.every=3", "time.max_step=30"]
FINE = ['ice={ file = "ice6g-122ka" }', "output.max_degree=128", "ocean.passes=4"]

SITES = ["North_America_*", "Europe/*", "Barbados", "Sunda_Shelf", "Tahiti"]
SHOWN = ["Umiujaq", "West_James_Bay", "Angermanland", "Helsinki", "New_Jersey", "Rotterdam"]
# Nearly all in Fennoscandia and in inland and Arctic Canada, and a sample of the crowded margins.
STATIONS = """
    AAUC ABER ACSO ALGO AMOS ARIS ARJ6 ARTU AUBN AUDR BAIE BAKE BALV BARH BATH BCFJ BCFN BFNY BIRZ BLA1 BOGO
    BRAE BRET BRMU BUDP CADI CAGS CBRM CHB5 CHU2 CHUR CLK5 DELF DLTH DOB1 ECSD EDIN EDON ESBC EUR2 FLIN FRDN
    FRNG GDMA GESR GNVL GODE GRAR HAS6 HELG HERO HIRS HONS HRST INVK INVR IRBE IVKQ JOEN JON6 KAD6 KAR2 KEW5
    KGLK KILN KIR0 KIRU KLPD KNGS KRDL KUL1 KURE KUUJ KYTG LEK6 LERI LIEP LIMB LOV6 LOVJ LPOC LROC MAD1 MAR6
    MATQ MCTN MDR5 METS MNBE MNDN MNRV MSLC MVEE NCRD NOR7 NRC1 NSOP NYA1 NYBH NYML NYQN OHCD OKAR ONSA OSK6
    OSLS OST6 OVE6 P044 P776 POTS PPER PTBB PULK QIKI REDZ RESO RIGA SA10 SA30 SAGE SASK SASS SCH2 SG00 SG40
    SHAW SKE0 SKE8 SMID SODA SPT0 STAS STB5 STJO SULD SUN6 SUR4 SUUR SVE6 SVTL TALS TGDE TOIL TOR2 TRO1 TROM
    TUKT UME6 UOFM USNO VAAS VAE6 VAL6 VALD VARS VGTU VIL6 VIS0 VIS6 VOR2 VTUV WARN WES2 WILL WIM5 WLAD WSRT
    YEL2 YFB1 YYR1
"""


def mesh(elements: int) -> list[str]:
    """The changes that put the model on a twin-corrected mesh. The crust is left to the twin."""
    radii = np.union1d(np.delete(RADII, 1), SURFACE).tolist()
    return ["twin=corrected", f"mesh={{ elements = {elements}, radius = {radii} }}", "solver.tolerance=1e-2"]


def model(changes: list[str]) -> jc.LoadingModel:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "planet jumps at")
        loaded = jc.load(Path(__file__).with_name("gia.toml"), changes)
    # The equatorial bulge does not depend on viscosity, so it is found once.
    return eqx.tree_at(lambda m: m.rotation, loaded, resolve_rotation(loaded.planet, loaded.rotation))


def with_viscosity(model: jc.LoadingModel, viscosity: jc.RadialProfile) -> jc.LoadingModel:
    lid = jc.RadialProfile.layers([CORE, RADII[-1]], [1.0, np.inf])
    return eqx.tree_at(lambda m: m.planet.viscosity, model, viscosity * lid)


def stated(model: jc.LoadingModel) -> dict[str, Any]:
    """The data, with the errors that their sources give."""
    records = io.read_sea_levels(datasets.fetch("gapslip")).select(SITES)
    return {
        "sea level": records[(records.times >= model.times[0]) & (records.times <= 0)],
        "uplift": io.read_uplift_rates(datasets.fetch("schumacher2018")).select(STATIONS.split()),
        "J2-dot": inverse.ZonalRates(2, -2.7e-11 / jc.YEAR, 0.4e-11 / jc.YEAR),  # Cheng et al. (1997)
    }


def observed(model: jc.LoadingModel) -> dict[str, Any]:
    """The stated errors are far below those of the ice model, for which the floors stand."""
    data = stated(model)
    ages = -data["sea level"].times / KYR
    return data | {
        "sea level": data["sea level"].with_floor(1 + ages, relative=0.1).with_site_weight(3),
        "uplift": data["uplift"].with_floor(MM_PER_YEAR),
    }


def say_layers(unknowns: np.ndarray, errors: np.ndarray) -> None:
    study.say("Depth, log10 viscosity, and VM5a's:")
    depths = (SURFACE - RADII) / 1e3
    for i in reversed(range(len(errors))):
        value, error, vm5a = np.array([unknowns[i], errors[i], VM5A_UNKNOWNS[i]]) / np.log(10)
        study.say(f"{depths[i + 1]:6.0f} to {depths[i]:4.0f} km  {value:.2f} ± {error:.2f}  {vm5a:.2f}")


def say_misfits(name: str, residuals: dict[str, Any]) -> None:
    misfits = {kind: float(np.sum(np.square(part))) / 2 for kind, part in residuals.items()}
    parts = ", ".join(f"{kind} {value:.1f}" for kind, value in misfits.items())
    study.say(f"Misfit of {name}: {sum(misfits.values()):.1f} ({parts})")


def uncertainty(problem: inverse.Problem, fit: inverse.Fit) -> np.ndarray:
    """Prints the layers, and returns their covariance, widened by what the fit leaves unexplained."""
    posterior, weights = inverse.posterior(problem, fit.unknowns), problem.observations["sea level"].weights
    count = sum(number for _, number in fit.counts) - np.sum(1 - weights**2)
    excess = max(2 * fit.misfit / count, 1)
    study.say(f"Chi2 per independent datum is {2 * fit.misfit / count:.2f}, of {count:.0f}")
    resolution = np.round(np.diag(posterior.resolution)[::-1], 2)
    study.say(
        f"The data determine {posterior.resolved:.1f} numbers, with resolutions {resolution} from the top"
    )
    say_layers(fit.unknowns, posterior.errors * excess**0.5)
    return posterior.covariance * excess


def draw_uplift(ax: Axes, rates: inverse.UpliftRates, results: dict[str, Any]) -> None:
    scale = 1e3 * jc.YEAR
    for name, result in results.items():
        ax.plot(scale * rates.observed, scale * rates.predict(result), ".", markersize=4, label=name)
    ax.axline((0, 0), slope=1, color="0.3", linewidth=0.6)
    ax.set(title="Uplift of GNSS stations", xlabel="Observed (mm/yr)", ylabel="Predicted (mm/yr)")
    ax.legend(fontsize="small")
