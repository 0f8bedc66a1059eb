"""Iteration counts of the default solver for stiff balls that sink in a closed unit cube.

The smooth sinkers are those of Rudi, Stadler and Ghattas (2017, SIAM J. Sci. Comput. 39, S272), after May et
al. Their centres are the first 28 of ASPECT's benchmark of that name, since the paper lists none.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxcitcom.api import solve
from jaxcitcom.benchmarks.report import Row
from jaxcitcom.flow.boundaries import NoSlip
from jaxcitcom.mesh import Box, Points
from jaxcitcom.models.flow import FlowModel

# fmt: off
CENTRES = np.array(
    [
        (0.24258, 0.01347, 0.38314), (0.41465, 0.06777, 0.99313), (0.48431, 0.76534, 0.03183),
        (0.03094, 0.93264, 0.88788), (0.59133, 0.47878, 0.83335), (0.18634, 0.73565, 0.11505),
        (0.69866, 0.35560, 0.63830), (0.90821, 0.29400, 0.26497), (0.37749, 0.54162, 0.00928),
        (0.85247, 0.46701, 0.05361), (0.97675, 0.19675, 0.85697), (0.14421, 0.80066, 0.72940),
        (0.98579, 0.18341, 0.49976), (0.46986, 0.97099, 0.45077), (0.09579, 0.97408, 0.39024),
        (0.68067, 0.02667, 0.23124), (0.46874, 0.09796, 0.41541), (0.79629, 0.31640, 0.77853),
        (0.82849, 0.48714, 0.36905), (0.60285, 0.02426, 0.81111), (0.35579, 0.80611, 0.27488),
        (0.85982, 0.95102, 0.77728), (0.68084, 0.83519, 0.96113), (0.70542, 0.07375, 0.53686),
        (0.95719, 0.41807, 0.41878), (0.38162, 0.83693, 0.24006), (0.72621, 0.43161, 0.11669),
        (0.22391, 0.30959, 0.24480),
    ]
)
# fmt: on
CONTRASTS = 1e4, 1e6, 1e8
SHARP_RADIUS = 0.1
"""The radius of the balls that have sharp edges."""
LIMIT, SHARP_LIMIT, GROWTH = 60, 80, 0.25
"""The most iterations for smooth and for sharp balls, and the share by which halving the mesh may add."""


def _distances(points: Points, count: int) -> Iterator[np.ndarray]:
    """The distances of the points from each of the first `count` centres."""
    for x, y, z in CENTRES[:count]:
        yield np.sqrt((points.x - x) ** 2 + (points.y - y) ** 2 + (points.z - z) ** 2)


def _in_cube(
    elements: int, viscosity: Callable[[Points], np.ndarray], weight: Callable[[Points], np.ndarray]
) -> FlowModel:
    """The model of a unit cube with no slip on its walls. `weight` is the downward force per volume."""
    edges, walls = np.linspace(0, 1, elements + 1), dict.fromkeys(("top", "bottom", "sides"), NoSlip())
    return FlowModel(
        Box(edges, edges, edges), viscosity, force=lambda points: (0, 0, -weight(points)), **walls
    )  # type: ignore[arg-type]


def smooth_sinkers(count: int, contrast: float, elements: int) -> FlowModel:
    """The paper's model of `count` sinkers, `contrast` times as viscous as the fluid around them."""

    def share(points: Points) -> np.ndarray:
        outside = np.ones(points.shape)
        for distance in _distances(points, count):
            outside *= -np.expm1(-200 * np.maximum(0, distance - 0.05) ** 2)
        return 1 - outside

    return _in_cube(
        elements, lambda p: contrast**-0.5 * (1 + (contrast - 1) * share(p)), lambda p: 10 * share(p)
    )


def sharp_balls(elements: int) -> FlowModel:
    """Sixteen dense balls that cut elements, in turn 1000 times stiffer and weaker than the fluid."""

    def viscosity(points: Points) -> np.ndarray:
        values = np.ones(points.shape)
        for number, distance in enumerate(_distances(points, 16)):
            values[distance < SHARP_RADIUS] = 1e-3 if number % 2 else 1e3
        return values

    return _in_cube(elements, viscosity, lambda points: 10.0 * (viscosity(points) != 1))


def _counted(name: str, model: FlowModel, limit: int) -> Row:
    count = int(solve(model).status.iterations)
    return Row(f"{name}, {len(model.mesh.radii) - 1}^3", count, limit, max(count - limit, 0), 0)


def run(sizes: Sequence[int] = (16, 32)) -> Iterator[Row]:
    """Rows with the count on each mesh, and for smooth sinkers its growth from the first to the last."""
    for count in (16, 28):
        for contrast in CONTRASTS:
            name = f"{count} sinkers at {contrast:.0e}"
            rows = [_counted(name, smooth_sinkers(count, contrast, elements), LIMIT) for elements in sizes]
            yield from rows
            growth = rows[-1].value / rows[0].value - 1
            yield Row(f"{name}: growth", growth, 0.0, max(growth, 0), GROWTH)  # type: ignore[type-var]
    for elements in sizes:
        yield _counted("sharp balls, stiff and weak", sharp_balls(elements), SHARP_LIMIT)
