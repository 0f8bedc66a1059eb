"""CitcomS's mantle, phase changes, viscosity and tracers, as the tables of a TOML case."""

from typing import Any

import numpy as np

from jaxcitcom.io.citcom.translation import Translation
from jaxcitcom.io.citcoms.geometry import Nodes
from jaxcitcom.io.citcoms.keys import GRAVITATIONAL_CONSTANT, Keys, Scales
from jaxcitcom.io.text import Text

DEPTHS = {"z_lith": 0.0156961, "z_410": 0.0643541, "z_lmantle": 0.1035944, "z_cmb": 0.45}
_PHASES = {"410": "z_410", "670": "z_lmantle", "cmb": "z_cmb"}
_MURNAGHAN = 3.5


def linear(nodes: Nodes, scales: Scales, values: np.ndarray) -> Any:
    """A profile through values at the radial nodes."""
    if np.ptp(values) == 0:
        return values[0]
    depths = (nodes.radii[-1] - nodes.radii) * scales.length
    return {"depths": depths[::-1], "values": values[::-1], "interpolation": "linear"}


def reference_state(keys: Keys, nodes: Nodes) -> np.ndarray:
    """Density, gravity, expansivity and heat capacity at the radial nodes."""
    kind, state = keys.integer("reference_state", 1, high=2), np.ones((4, len(nodes.radii)))
    if kind == 0:
        text = Text(keys.file("refstate_file"))
        rows = text.data()
        if len(rows) != len(nodes.radii):
            raise text.error(
                f"there are {len(rows)} rows, and {len(nodes.radii)} radial nodes", rows[-1].line
            )
        state = text.numbers([row._replace(fields=row.fields[:4]) for row in rows], 4, "rho, g, alpha, cp").T
        text.require(rows, state[[0, 1, 3]].min(axis=0) > 0, "density, gravity and cp must be positive")
    elif (gruneisen := keys.real("gruneisen", 0)) > 0:
        squeeze = keys.used["dissipation_number"] / gruneisen * (1 - nodes.radii)
        if np.abs(squeeze).max() > 10:
            raise keys.error("gruneisen", "it is so small that density would grow over 20,000 times")
        power = _MURNAGHAN - 1
        state[0] = np.exp(squeeze) if kind == 1 else (1 + power * squeeze) ** (1 / power)
    return state


def put_mantle(case: Translation, keys: Keys, nodes: Nodes, scales: Scales, state: np.ndarray) -> None:
    density, gravity, expansivity, capacity = state
    if (gruneisen := keys.real("gruneisen", 0)) < 0:
        raise keys.error("gruneisen", "it cannot be negative")
    if keys.used["dissipation_number"]:
        kind = "truncated-anelastic" if gruneisen else "extended-boussinesq"
        case.put("mantle.approximation", kind, "dissipation_number gruneisen")
        case.put("mantle.temperature_offset", keys.real("surfaceT", 0.1), "surfaceT")
    elif gruneisen and np.ptp(density):
        raise keys.error("gruneisen", "a compressible mantle needs a dissipation_number")
    for name, values, origins in (
        ("density", scales.density * density, "density reference_state refstate_file gruneisen"),
        ("expansivity", scales.expansivity * expansivity, "rayleigh"),
        ("heat_capacity", scales.heat_capacity * capacity, "dissipation_number cp thermexp"),
    ):
        case.put(f"mantle.{name}", linear(nodes, scales, values), origins)
    conductivity = scales.conductivity * keys.number("inputdiffusivity", 1)
    case.put("mantle.conductivity", conductivity, "inputdiffusivity thermdiff")
    if heating := keys.real("Q0", 0):
        case.put("mantle.heating", heating * scales.heating, "Q0")
    changes, origins = [], ""
    for suffix, name in _PHASES.items():
        if jump := keys.real(f"Ra_{suffix}", 0):
            depth, width = keys.number(name, DEPTHS[name]), keys.real(f"width{suffix}", 0)
            if width <= 0:
                raise keys.error(f"width{suffix}", f"the phase change of Ra_{suffix} needs a positive width")
            weight = np.interp(nodes.radii[-1] - depth, nodes.radii, density * gravity)
            slope = keys.real(f"clapeyron{suffix}", 0) * scales.density * scales.gravity * scales.length
            own = {"depth": depth * scales.length, "temperature": keys.real(f"transT{suffix}", 0)}
            own |= {"clapeyron": slope, "density_jump": jump * scales.anomaly}
            changes.append(own | {"width": width / weight * scales.length})
            origins += f" {name} transT{suffix} clapeyron{suffix} Ra_{suffix} width{suffix}"
    if changes:
        case.put("mantle.phase_changes", changes, origins)

    case.put("planet.gravity", linear(nodes, scales, scales.gravity * gravity), "gravacc")
    # CitcomS leaves density_above out of its self-gravitation and out of its free surface's weight.
    matters = keys.flag("pseudo_free_surf") or (nodes.is_global and keys.switch("self_gravitation", False))
    if (cover := keys.real("density_above", 0 if matters else 1030)) and matters:
        keys.warn("density_above", "CitcomS would take this as 0, but here it covers the surface")
    for name, key, jump in (
        ("surface", "density_above", scales.density * density[-1] - cover),
        ("cmb", "density_below", keys.real("density_below", 6600) - scales.density * density[0]),
    ):
        if jump <= 0:
            raise keys.error(key, f"this leaves a density jump of {jump:g} kg/m3, which must be positive")
        case.put(f"planet.{name}_density_jump", jump, f"{key} density")
    if nodes.is_global:
        case.put("planet.gravitational_constant", GRAVITATIONAL_CONSTANT)
        case.put("planet.self_gravitation", keys.switch("self_gravitation", False), "self_gravitation")


class Layers:
    """The material layer of each of CitcomS's radial elements. `jumps` gathers the nodes between them."""

    def __init__(self, keys: Keys, nodes: Nodes, scales: Scales) -> None:
        self._keys, self._radii, self._length = keys, nodes.radii, scales.length
        listed = "z_layer" in keys
        usual = len(keys.text("z_layer").split(",")) if listed else 4
        self.count = keys.integer("num_mat", usual, 1, 100 if listed else 4)
        if listed:
            bases = keys.several("z_layer", self.count, None)
        else:
            bases = np.array([keys.real(name, depth) for name, depth in DEPTHS.items()][: self.count])
        # CitcomS holds the depths in single precision, which decides where a base lies on a node.
        above = nodes.radii[:-1, None] > nodes.radii[-1] - bases.astype(np.float32).astype(float)
        self._layer = np.where(above.any(axis=1), above.argmax(axis=1), self.count - 1)
        self.jumps: set[int] = set()

    def values(self, name: str, default: float | None) -> np.ndarray:
        """Of each radial element, from the bottom up."""
        return self._keys.several(name, self.count, default)[self._layer]

    def positive(self, name: str, default: float | None) -> np.ndarray:
        if np.any((values := self.values(name, default)) <= 0):
            raise self._keys.error(name, "each value must be positive")
        return values

    def profile(self, values: np.ndarray) -> Any:
        changes = np.flatnonzero(np.diff(values))[::-1] + 1
        if not changes.size:
            return values[0]
        self.jumps.update(changes.tolist())
        depths = (self._radii[-1] - self._radii[changes]) * self._length
        return {"depths": [0.0, *depths], "values": [values[-1], *values[changes - 1]]}


def put_viscosity(case: Translation, keys: Keys, nodes: Nodes, scales: Scales, flavours: int) -> set[int]:
    """Returns the radial nodes at which anything jumps."""
    laws: list[dict[str, Any]] = []
    layers, origins = Layers(keys, nodes, scales), ""
    base, lift = layers.positive("visc0", 1), 1 - nodes.radii[-1]
    if keys.switch("TDEPV", True):
        laws, factor = _thermal(keys, nodes, scales, layers)
        base, origins = base * factor, "rheol viscE viscT viscZ" * bool(laws)
    if keys.switch("CDEPV", False):
        if not flavours:
            raise keys.error("CDEPV", "it needs tracer=on with tracer_flavors")
        laws.append({"type": "composition", "factors": keys.several("cdepv_ff", flavours, 1)})
        origins += " cdepv_ff"
    # CitcomS's invariant of strain rate is twice ours.
    if keys.switch("SDEPV", False):
        law = {"type": "power-law", "exponent": layers.values("sdepv_expt", 1), "stress": scales.stress}
        if keys.integer("sdepv_rheol", 1, 1, 2) == 2:
            law |= {"stress": layers.positive("sdepv_trns", None) * scales.stress / 2, "composite": True}
        laws, origins = [*laws, law], origins + " sdepv_expt sdepv_trns"
    if keys.switch("PDEPV", False):
        slope, half = layers.values("pdepv_b", 0), scales.stress / 2
        law = {"type": "yielding", "strength": (layers.values("pdepv_a", 1e20) + slope * lift) * half}
        law |= {"depth_rate": slope * half / scales.length, "greatest": layers.values("pdepv_y", 1e20) * half}
        law |= {"least_viscosity": keys.real("pdepv_offset", 0) * scales.viscosity}
        laws, origins = (
            [*laws, law | {"smooth": keys.switch("pdepv_eff", True)}],
            origins + " pdepv_a pdepv_b pdepv_y",
        )
    for switch, key, default, name in (
        ("VMAX", "visc_max", 1e22, "greatest"),
        ("VMIN", "visc_min", 1e20, "least"),
    ):
        if keys.switch(switch, False):
            laws.append({"type": "limits", name: keys.number(key, default) * scales.viscosity})
            origins += f" {key}"
    case.put(
        "viscosity.radial",
        layers.profile(base * scales.viscosity),
        "visc0 refvisc z_layer z_lith z_410 z_lmantle",
    )
    for law in laws:
        law |= {k: layers.profile(v) for k, v in law.items() if isinstance(v, np.ndarray) and k != "factors"}
    if laws:
        case.put("viscosity.laws", laws, origins)
    if not keys.switch("VISC_UPDATE", True):
        for name in ("CDEPV", "SDEPV", "PDEPV"):
            if keys.used[name]:
                raise keys.error("VISC_UPDATE", f"it must be on with {name}")
        case.put("viscosity.frozen", True, "VISC_UPDATE")
    return layers.jumps


def _thermal(keys: Keys, nodes: Nodes, scales: Scales, layers: Layers) -> tuple[list[dict[str, Any]], Any]:
    """The laws, and a factor. CitcomS counts depth from a radius of 1, and we from the top."""
    kind, lift, thickness = keys.integer("rheol", 3, 1, 11), 1 - nodes.radii[-1], np.ptp(nodes.radii)
    if kind == 2:
        return [
            {
                "type": "frank-kamenetskii",
                "activation": 1 / layers.positive("viscT", None),
                "reference_temperature": 0.0,
            }
        ], 1
    energy, offset = layers.values("viscE", 0), layers.values("viscT", 0)
    volume = layers.values("viscZ", 0) if kind in (4, 6, 7) else 0 * energy
    clip = {"temperature_limits": [0.0, 1.0]} if kind in (3, 4, 5, 6, 8, 11) else {}
    law: dict[str, Any] = clip | ({"depth_rate": volume / scales.length} if volume.any() else {})
    if kind in (1, 6):
        law = {"type": "frank-kamenetskii", "activation": energy, "reference_temperature": offset} | law
    else:
        law = {"type": "arrhenius", "activation": energy + volume * lift, "offset": offset} | law
        if kind != 4:
            law["reference_temperature"] = layers.values("viscTe", 0) if kind == 11 else 1.0
        if kind == 7:
            law["reference_depth"] = max(thickness - lift, 0) * scales.length
    laws = [law] if energy.any() or volume.any() else []
    if kind in (8, 10):
        ends = {"depths": [0.0, thickness * scales.length], "interpolation": "linear"}
        solidus = ends | {"values": [keys.real("T_sol0", 0.6), keys.real("T_sol0", 0.6) + 2]}
        laws.append({"type": "melting", "factor": keys.number("ET_red", 0.1), "solidus": solidus} | clip)
    return laws, np.exp(volume * lift) if kind == 6 else 1
