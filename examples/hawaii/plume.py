"""How far does plate-driven flow carry the Hawaiian hot spot? After Tan et al. (2006), sections 6 and 7.

A plume grows from a hot patch on the core, in a fine sector inside a coarse shell. Once it has reached the
lithosphere the plates start to move. Its track is drawn for two-way and one-way coupling, beside those of a
parameterised conduit. Files go to output/hawaii.*.

The plates are MORVEL's, with today's outlines. Before 47 Ma the Pacific is made to move along the Emperor
seamounts, at today's speed. That stands in for a reconstruction: give yours with --stage.
"""

import argparse
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from tracks import conduit_track, hot_spot

import jaxcitcom as jc
from jaxcitcom import plot
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.plot.geography import coasts

MYR, RADIUS, CORE = 1e6 * jc.YEAR, jc.EARTH_RADIUS, 0.55 * jc.EARTH_RADIUS
HAWAII, REGION = (-155.0, 20.0), ((-175.0, -143.0), (8.0, 40.0))
MELTING = RADIUS - 160e3
AMBIENT = jc.RadialProfile.layers([CORE, RADIUS - 670e3, RADIUS - 90e3], [3e22, 1e21, 1e23])
# Temperature is in units of the patch's peak. The Rayleigh number of 3e7 is taken on the mantle's thickness.
# On the Earth's radius the plume would be so feeble that the plates drag it out of the region.
MANTLE = jc.Mantle(3300.0, 3e7 * 1e21 * 1e-6 / (3300 * 9.81 * (RADIUS - CORE) ** 3), 1250.0, 4.125)
IMPINGED = 0.08
# The plume's head is hotter than its stem. Without these Myr to cool, the track would follow the head.
COOLING = 140
# The plume grows on nodes that are this many km apart, and meets finer ones for the last Myr of its cooling.
GROWTH_SPACING, SETTLING = 100, 60


def default_stages() -> dict[float, Any]:
    today = jc.io.read_plates(jc.datasets.fetch("nnr-morvel56-poles"), jc.datasets.fetch("morvel56-outlines"))
    speed, azimuth = np.hypot(*today.velocity(*HAWAII)), np.radians(-10)
    north, east = unit_vector(HAWAII[0], HAWAII[1] + 90), unit_vector(HAWAII[0] + 90, 0.0)
    poles = np.array(today.euler_vectors)
    along = speed * (np.cos(azimuth) * north + np.sin(azimuth) * east)
    poles[today.names.index("PA")] = np.cross(unit_vector(*HAWAII), along) / RADIUS
    return {80.0: jax.tree.map(lambda _: poles, today), 47.0: today}


def read_stage(*files: str) -> Any:
    return jc.io.read_plates(*files) if len(files) == 2 else jc.io.read_velocity_grid(*files)


def patch(points: jc.Points) -> np.ndarray:
    cosine = unit_vector(points.longitude, points.latitude) @ unit_vector(*HAWAII)
    return np.exp(-np.arccos(np.minimum(cosine, 1)) * RADIUS / 750e3)


def convection(
    mesh: jc.Mesh,
    plates: jc.Stages,
    duration: float,
    max_step: float,
    temperature: Any = 0.0,
    heated: bool = True,
) -> jc.ConvectionModel:
    return jc.ConvectionModel(
        mesh,
        MANTLE,
        AMBIENT * 0.1,
        temperature,
        jc.Stepping(300, duration, max_step=max_step, accuracy=0.05, courant=3),
        laws=jc.laws.Arrhenius(1.74, 1.0, offset=0.5, temperature_limits=(0, 1)),
        top=jc.ImposedVelocity(plates),
        top_heat=jc.FixedTemperature(0.0),
        bottom_heat=jc.FixedTemperature(patch if heated else 0.0),
        temperature_limits=(0, 1),
        planet=jc.Planet(gravity=9.81),
        record=[] if mesh.is_global else ["temperature"],
        max_degree=4,
    )


def meshes_at(spacing: float) -> tuple[jc.Mesh, jc.Mesh]:
    """The shell, and the sector whose nodes are about `spacing` km apart in each direction."""
    across, up = round(1680 / spacing), round((RADIUS - CORE) / 2e3 / spacing)
    radii = jc.radial_grid(CORE, RADIUS, max(up, 6), [*AMBIENT.jumps, MELTING, RADIUS - 280e3])
    return (
        jc.SphericalShell(
            min(max(round(across / 3), 2), 12), jc.radial_grid(CORE, RADIUS, max(up // 3, 6), AMBIENT.jumps)
        ),
        jc.SphericalSector(*(np.linspace(*ends, across + 1) for ends in REGION), radii),
    )


def growth(
    meshes: tuple[jc.Mesh, jc.Mesh], still: jc.Stages, start: Any = (0.0, 0.0)
) -> Iterator[tuple[float, Any]]:
    """Under still plates, after each 20 Myr: the peak at the depth of melting, and both temperatures."""
    models = (
        convection(mesh, still, 20 * MYR, 20 * MYR, own) for mesh, own in zip(meshes, start, strict=True)
    )
    model = jc.CoupledModel(*models, two_way=True)
    for _ in range(250):
        result = jc.solve(model)
        fields = result.containing.temperature, result.embedded[0].temperature
        yield hot_spot(meshes[1], fields[1], MELTING, *REGION)[2], fields
        model = model.replace(*map(jc.ConvectionModel.with_temperature, model.models, fields))
    raise SystemExit("No plume has reached the lithosphere.")


def grown_plume(meshes: tuple[jc.Mesh, jc.Mesh], still: jc.Stages, spacing: float) -> tuple[Any, Any]:
    """The temperature of both models, once the plume has reached the depth of melting and settled."""
    coarse = meshes_at(GROWTH_SPACING) if spacing < GROWTH_SPACING else meshes
    stages = growth(coarse, still)
    arrival = next(20 * count for count, (peak, _) in enumerate(stages, 1) if peak > IMPINGED)
    *_, (_, fields) = islice(stages, (COOLING - SETTLING) // 20)
    if coarse is not meshes:
        stages = growth(meshes, still, [*map(interpolated, coarse, fields)])
    *_, (peak, fields) = islice(stages, SETTLING // 20)
    say(meshes, f"The plume arrived after {arrival} Myr, and settled to T = {peak:.2f} at 160 km.")
    return fields


def interpolated(mesh: jc.Mesh, temperature: Any) -> Callable[[jc.Points], np.ndarray]:
    return lambda at: np.clip(mesh.evaluate(temperature, at.longitude, at.latitude, at.radius), 0, 1)


def coupled_track(
    meshes: tuple[jc.Mesh, jc.Mesh], plates: jc.Stages, duration: float, start: Any, two_way: bool
) -> tuple[np.ndarray, Any]:
    """Rows of time, longitude and latitude, and the last T. One way, only plates drive the shell."""
    outer = convection(meshes[0], plates, duration, MYR, start[0] * two_way, heated=two_way)
    inner = convection(meshes[1], plates, duration, MYR, start[1])
    (own,) = jc.solve(jc.CoupledModel(outer, inner, two_way=two_way)).embedded
    steps = range(int(own.steps) + 1)
    places = [hot_spot(meshes[1], own.history.temperature[:, n], MELTING, *REGION)[:2] for n in steps]
    return np.column_stack([own.series.time[: len(steps)], places]), own.temperature


def parameterised_tracks(
    mesh: jc.Mesh, plates: jc.Stages, duration: float
) -> Iterator[tuple[str, np.ndarray]]:
    flows = [
        jc.solve(jc.FlowModel(mesh, AMBIENT, top=jc.ImposedVelocity(stage), max_degree=4)).velocity
        for stage in plates.values
    ]

    def ambient(time: float, *places: np.ndarray) -> Any:
        return mesh.evaluate(flows[np.searchsorted(plates.times, time, "right") - 1], *places)

    times = np.linspace(0, duration, 161)
    for speed in (0.75, 2.2):

        def rise(radius: np.ndarray, speed: float = speed) -> np.ndarray:
            return speed * 0.01 / jc.YEAR * 1e21 / np.asarray(AMBIENT.at(radius))

        track = conduit_track(ambient, rise, (*HAWAII, CORE + 200e3), RADIUS - 180e3, times)
        yield f"conduit, {speed} cm/yr", np.column_stack([times, track])


def draw(tracks: dict[str, np.ndarray], mesh: jc.Mesh, temperature: Any) -> Figure:
    figure = Figure((12, 5), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, (time, longitude, latitude) in ((name, rows.T) for name, rows in tracks.items()):
        (line,) = left.plot(longitude, latitude, "--" if "conduit" in name else "-", label=name)
        ticks = np.arange(0, time[-1] * (1 + 1e-6), 10 * MYR)
        left.plot(
            np.interp(ticks, time, longitude), np.interp(ticks, time, latitude), "+", c=line.get_color()
        )
    left.plot(*coasts(0.0), c="0.4", lw=0.6)
    left.set(xlim=REGION[0], ylim=REGION[1])
    left.set(xlabel="Longitude (°E)", ylabel="Latitude (°N)", title="The hot spot, with a tick every 10 Myr")
    left.set_aspect(1 / np.cos(np.radians(HAWAII[1])))
    left.legend()
    ends = (-174.0, 36.0), (-147.0, 12.0)
    style = {"title": "The plume today, two-way", "label": "T over the patch's peak", "cmap": "inferno"}
    plot.section(
        lambda *at: mesh.evaluate(temperature, *at), *ends, (CORE, RADIUS), right, limits=(0, 0.5), **style
    )
    return figure


def say(meshes: tuple[jc.Mesh, jc.Mesh], text: str) -> None:
    if meshes[0].communicator.process[0] == 0:
        print(text, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--spacing", type=float, default=40, help="of the sector's nodes in km; by default the paper's"
    )
    parser.add_argument(
        "--stage",
        nargs="+",
        action="append",
        metavar=("AGE", "FILE"),
        help="from this age in Ma on: a grid of velocities, or Euler poles and outlines. Repeatable.",
    )
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jc.cache_compilations()
    if not 10 <= arguments.spacing <= 400 or any(len(stage) not in (2, 3) for stage in arguments.stage or ()):
        parser.error("the spacing is from 10 to 400 km, and a stage is an age and one or two files")
    try:
        stages = {float(age): read_stage(*files) for age, *files in arguments.stage or ()} or default_stages()
    except ValueError as error:
        parser.error(str(error))
    ages = sorted(stages, reverse=True)
    plates, duration = (
        jc.Stages((ages[0] - np.array(ages)) * MYR, [stages[a] for a in ages], True),
        ages[0] * MYR,
    )
    meshes = meshes_at(arguments.spacing)
    still = jc.Stages(plates.times, [(0.0, 0.0, 0.0)] * len(ages), True)
    start = grown_plume(meshes, still, arguments.spacing)
    tracks = {}
    tracks["two-way"], temperature = coupled_track(meshes, plates, duration, start, True)
    tracks["one-way"], _ = coupled_track(meshes, plates, duration, start, False)
    tracks |= parameterised_tracks(meshes[0], plates, duration)
    for name, rows in tracks.items():
        moved, apart = (
            RADIUS / 1e3 * np.linalg.norm(unit_vector(*rows[-1, 1:]) - unit_vector(*other))
            for other in (HAWAII, tracks["two-way"][-1, 1:])
        )
        say(
            meshes,
            f"{name}: the hot spot has moved {moved:.0f} km, and lies {apart:.0f} km from the two-way one",
        )
    figure = draw(tracks, meshes[1], temperature)
    if meshes[0].communicator.process[0] == 0:
        Path("output").mkdir(exist_ok=True)
        figure.savefig("output/hawaii.png", dpi=150)
        rows = (
            f'"{name}",{ages[0] - t / MYR:.3f},{x:.4f},{y:.4f}' for name in tracks for t, x, y in tracks[name]
        )
        Path("output/hawaii.csv").write_text("\n".join(["model,age_Ma,longitude,latitude", *rows]) + "\n")


if __name__ == "__main__":
    main()
