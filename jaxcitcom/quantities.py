"""The one table of the quantities in results, which files, figures, observations and kernels read."""

from typing import Literal, NamedTuple

YEAR = 365.25 * 86400.0
"""A year of 365.25 days, in seconds."""
Place = Literal[
    "flow harmonics",
    "flow sites",
    "loading harmonics",
    "loading sites",
    "loading globe",
    "loading interior",
    "time error",
    "sea",
    "series",
    "flavour series",
]
"""Where a quantity is in the results: harmonic fields, values at sites, one number for the globe, fields at
the Gauss points, the `TimeError`, the `SeaLevel`, or a convection run's `Series`, with one value or one for
each flavour."""


class Quantity(NamedTuple):
    """A quantity of a result.

    Attributes:
        units: in SI, as NetCDF files spell them.
        long_name: what a file or a figure calls it. In that of a range, {} stands for "least" or "greatest".
        stored_as: its name in a file, if that is not its name in the result.
    """

    units: str
    long_name: str
    stored_as: str = ""

    @property
    def label(self) -> str:
        """The units as a figure spells them."""
        return {"m s-1": "m/s", "m s-2": "m/s²", "s-1": "1/s"}.get(self.units, self.units)


_TABLE: dict[Place, dict[str, tuple[str, ...]]] = {
    "flow harmonics": {
        "geoid": ("m", "geoid"),
        "topography": ("m", "dynamic topography"),
        "gravity_anomaly": ("m s-2", "free-air gravity anomaly"),
        "cmb_topography": ("m", "topography of the core-mantle boundary"),
        "cmb_geoid": ("m", "geoid at the core-mantle boundary"),
    },
    "flow sites": {
        "east_velocity": ("m s-1", "eastward velocity of the surface"),
        "north_velocity": ("m s-1", "northward velocity of the surface"),
    },
    "loading harmonics": {
        "uplift": ("m", "uplift"),
        "geoid": ("m", "change of potential over surface gravity"),
        "uplift_rate": ("m s-1", "uplift, rate"),
        "geoid_rate": ("m s-1", "change of potential over surface gravity, rate"),
    },
    "loading sites": {"sea_level": ("m", "sea level relative to the present")},
    "loading globe": {"j2_rate": ("s-1", "rate of J2")},
    "loading interior": {
        "viscosity": ("Pa s", "viscosity"),
        "stress": ("Pa", "second invariant of deviatoric stress"),
        "strain_rate": ("s-1", "second invariant of deviatoric strain rate"),
        "dissipation": ("W m-3", "viscous heating"),
    },
    "time error": {
        "displacement": ("1", "relative error of displacement from the time steps, estimate", "time_error"),
        "rate": ("1", "relative error of velocity from the time steps, estimate", "rate_time_error"),
    },
    "sea": {
        "relative": ("m", "sea level relative to the present", "relative_sea_level"),
        "change": ("m", "rise of the sea over the ground since the start", "sea_level_change"),
        "ocean_fraction": ("1", "share of the cell that is sea, floating ice included"),
        "lake_depth": ("m", "depth of the water that is cut off from the ocean"),
        "topography": ("m", "height of the bed above the sea level of its time"),
        "topography_misfit": ("m", "present topography that the run reached, less that given"),
        "barystatic": (
            "m",
            "rise since the start on a rigid planet without self-attraction",
            "barystatic_sea_level",
        ),
        "shift": ("m", "height of the sea surface over the geoid", "sea_surface_shift"),
        "shift_rate": ("m s-1", "height of the sea surface over the geoid, rate", "sea_surface_shift_rate"),
        "unbalanced_mass": ("kg", "gain of ice plus water"),
    },
    "series": {
        "time": ("s", "time"),
        "top_heat_flux": ("W m-2", "mean upward heat flux through the top", "mean_top_heat_flux"),
        "bottom_heat_flux": ("W m-2", "mean upward heat flux through the bottom", "mean_bottom_heat_flux"),
        "top_nusselt": ("1", "Nusselt number of the top"),
        "bottom_nusselt": ("1", "Nusselt number of the bottom"),
        "mean_temperature": ("K", "mean temperature"),
        "rms_velocity": ("m s-1", "root mean square velocity"),
        "temperature_range": ("K", "{} temperature", "{}_temperature"),
        "mid_temperature_range": ("K", "{} temperature at mid-depth", "{}_mid_temperature"),
        "mid_velocity_range": ("m s-1", "{} upward velocity at mid-depth", "{}_mid_velocity"),
        "viscous_heating": ("W m-3", "mean viscous heating"),
        "adiabatic_work": ("W m-3", "mean adiabatic work"),
        "iterations": ("1", "iterations of the flow solve"),
        "heat_iterations": ("1", "iterations of the energy solve"),
        "residual": ("1", "relative residual of the flow solve"),
        "empty_cells": ("1", "cells without tracers"),
    },
    "flavour series": {
        "volume": ("m3", "volume"),
        "entrainment": ("m3", "volume above the entrainment level"),
        "volume_error": ("1", "relative change in volume"),
    },
}


def quantities(*places: Place) -> dict[str, Quantity]:
    """The quantities at these places, by their names in the result."""
    return {name: Quantity(*row) for place in places for name, row in _TABLE[place].items()}


SURFACE_DATA = {
    "flow": quantities("flow harmonics", "flow sites"),
    "loading": quantities("loading harmonics", "loading sites", "loading globe"),
}
"""For a flow and for a loading model, the quantities that can be a datum of a kernel."""
