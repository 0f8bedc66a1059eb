"""Maps, cross-sections and curves, drawn on ordinary matplotlib axes. Nothing is downloaded."""

from jaxcitcom.plot.curves import convergence, kernel_profile, l_curve, profile
from jaxcitcom.plot.maps import map
from jaxcitcom.plot.page import report
from jaxcitcom.plot.sea_level import sea_level_curves, topography_map
from jaxcitcom.plot.sections import box_section, depth_slice, section

__all__ = [
    "box_section",
    "convergence",
    "depth_slice",
    "kernel_profile",
    "l_curve",
    "map",
    "profile",
    "report",
    "sea_level_curves",
    "section",
    "topography_map",
]
