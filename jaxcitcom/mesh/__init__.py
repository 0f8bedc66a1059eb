"""Meshes: a surface table times a radial grid, with its multigrid hierarchy and its partition."""

from jaxcitcom.mesh.mesh import Mesh
from jaxcitcom.mesh.points import Points
from jaxcitcom.mesh.radial import radial_grid
from jaxcitcom.mesh.refinement import Refinement
from jaxcitcom.mesh.shapes import Box, SphericalSector, SphericalShell

__all__ = ["Box", "Mesh", "Points", "Refinement", "SphericalSector", "SphericalShell", "radial_grid"]
