"""The names that `jaxcitcom.inverse` offers. It imports this module when the first of them is asked for."""

from jaxcitcom.inverse.assessment import assess
from jaxcitcom.inverse.driver import Fit, invert
from jaxcitcom.inverse.gia import SeaLevels, StationVelocities, StokesRates, UpliftRates, ZonalRates
from jaxcitcom.inverse.ice import IceFactor
from jaxcitcom.inverse.lateral import Elements, Harmonics, Map
from jaxcitcom.inverse.lcurve import l_curve
from jaxcitcom.inverse.methods import LBFGS, Adam, GaussNewton
from jaxcitcom.inverse.observations import Coefficients, Observations, Values
from jaxcitcom.inverse.parameters import Layers, Scalar, Splines, lithosphere
from jaxcitcom.inverse.places import Sites
from jaxcitcom.inverse.problem import Problem
from jaxcitcom.inverse.regularisers import Damping, Prior, Smoothing, TotalVariation
from jaxcitcom.inverse.sampling import sample
from jaxcitcom.inverse.sensitivity import kernels
from jaxcitcom.inverse.uncertainty import low_rank_posterior, posterior
from jaxcitcom.inverse.withheld import withhold

__all__ = [
    "LBFGS",
    "Adam",
    "Coefficients",
    "Damping",
    "Elements",
    "Fit",
    "GaussNewton",
    "Harmonics",
    "IceFactor",
    "Layers",
    "Map",
    "Observations",
    "Prior",
    "Problem",
    "Scalar",
    "SeaLevels",
    "Sites",
    "Smoothing",
    "Splines",
    "StationVelocities",
    "StokesRates",
    "TotalVariation",
    "UpliftRates",
    "Values",
    "ZonalRates",
    "assess",
    "invert",
    "kernels",
    "l_curve",
    "lithosphere",
    "low_rank_posterior",
    "posterior",
    "sample",
    "withhold",
]
