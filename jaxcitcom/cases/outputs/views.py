"""The slices and the section that a case can ask for of a field on its mesh."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from jaxcitcom.arrays import NumPyOrJax
from jaxcitcom.cases.driver.run import Run
from jaxcitcom.cases.schema.document import Document, Table
from jaxcitcom.cases.schema.geometry import Setting
from jaxcitcom.cases.schema.properties import Section
from jaxcitcom.errors import InputError
from jaxcitcom.mesh import Mesh

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Views(Table):
    """The keys of `[output]` that show a field on the mesh: slices at `depths`, a `section`, and `vtk`."""

    depths: Annotated[list[float], Field(max_length=24)] = []  # noqa: RUF012
    section: Section | None = None
    vtk: bool = False

    def check(self, document: Document, mesh: Mesh, si: bool) -> None:
        """Refuses slices of a box, and depths or a section that leave the mesh."""
        spherical = mesh.layout.grid.chart.spherical
        if self.depths:
            with document.blame("output", "depths"):
                if not spherical:
                    raise InputError("slices are maps of a sphere: for a box, ask for a section or for vtk")
                Setting(document, si, spherical, *mesh.radii[[0, -1]].tolist()).level(self.depths)
        if self.section:
            from jaxcitcom.cases.outputs.figures import check_section

            with document.blame("output", "section"):
                check_section(mesh, self.section)

    def draw(
        self, run: Run, stem: str, mesh: Mesh, values: NumPyOrJax, si: bool, title: str, **style: Any
    ) -> None:
        """Writes STEM_slices.png and STEM_section.png of a field on the mesh, if they were asked for.

        `values` is any scalar field that `mesh.evaluate` takes, and `style` goes to the plotting functions.
        """
        from matplotlib.figure import Figure

        from jaxcitcom import plot
        from jaxcitcom.cases.outputs.figures import draw_section
        from jaxcitcom.plot.elements import extent_of

        sample = functools.partial(mesh.evaluate, values)
        if self.depths:
            columns = min(len(self.depths), 3)
            rows = -(-len(self.depths) // columns)
            figure = Figure((5 * columns, 3.6 * rows + 0.3), layout="constrained")
            figure.suptitle(title, parse_math=False)
            region = extent_of(mesh)
            for index, depth in enumerate(self.depths, 1):
                where = {"title": f"{depth / 1e3:g} km" if si else f"Depth {depth:g}", "coastlines": si}
                ax = figure.add_subplot(rows, columns, index)
                plot.depth_slice(sample, mesh.radii[-1] - depth, ax, region=region, **where, **style)
            run.save_figure(f"{stem}_slices.png", figure)
        if self.section:
            figure = Figure((7.5, 6.5 if self.section.full_circle else 4.8), layout="constrained")
            figure.suptitle(title, parse_math=False)
            draw_section(mesh, sample, self.section, figure.add_subplot(), **style)
            run.save_figure(f"{stem}_section.png", figure)


def on_new_axes(draw: Callable[..., object], *arguments: object, **options: object) -> "Figure":
    """A new figure with one set of axes, on which `draw(*arguments, axes, **options)` has drawn."""
    from matplotlib.figure import Figure

    figure = Figure((5.5, 4.8), layout="constrained")
    draw(*arguments, figure.add_subplot(), **options)
    return figure
