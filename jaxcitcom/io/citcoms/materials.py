"""CitcomS's mantle, phase changes, viscosity and tracers, as the tables of a TOML case."""

import itertools

import numpy as np

from jaxcitcom.io.citcom.translation import Translation
from jaxcitcom.io.citcoms.geometry import Nodes
from jaxcitcom.io.citcoms.keys import GRAVITATIONAL_CONSTANT, CitcomSScales, Keys
from jaxcitcom.io.text.rows import NUMERIC, Text

DEPTHS = {"z_lith": 0.0156961, "z_410": 0.0643541, "z_lmantle": 0.1035944, "z_cmb": 0.45}
"""The default nondimensional depths of the bases of CitcomS's four material layers, by key."""
_PHASES = {"410": "z_410", "670": "z_lmantle", "cmb": "z_cmb"}
"""The key that gives the depth of each phase change, by the suffix of its other keys."""
_LIMITS = ("VMAX", "visc_max", 1e22, "greatest"), ("VMIN", "visc_min", 1e20, "least")
"""The switch, key and default of each limit of viscosity, and its name in a case."""
_MURNAGHAN = 3.5
"""The pressure derivative of the bulk modulus in CitcomS's Murnaghan reference state."""


def linear(radii: np.ndarray, scales: CitcomSScales, values: np.ndarray) -> float | dict[str, object]:
    """A TOML case's profile, linear between `values` at rising `radii`, or a number if all are equal."""
    if np.ptp(values) == 0:
        return values[0]
    depths = (radii[-1] - radii) * scales.length
    return {"depths": depths[::-1], "values": values[::-1], "interpolation": "linear"}


def reference_state(keys: Keys, nodes: Nodes) -> np.ndarray:
    """Nondimensional density, gravity, expansivity and heat capacity at the radial nodes, as `[4, z]`."""
    kind, state = keys.integer("reference_state", 1, high=2), np.ones((4, len(nodes.radii)))
    if kind == 0:
        text = Text(keys.file("refstate_file"))
        rows = text.data()
        if len(rows) != len(nodes.radii):
            cause = f"there are {len(rows)} rows, and {len(nodes.radii)} radial nodes"
            raise text.error(cause, rows[-1].line)
        widths = np.array([len([*itertools.takewhile(NUMERIC.match, row.fields)]) for row in rows])
        state = text.numbers([row._replace(fields=row.fields[:4]) for row in rows], 4, "rho, g, alpha, cp").T
        text.require(rows, widths == widths.max(), f"a value is missing: other rows have {widths.max()}")
        # EarthByte's fork scales the dissipation number by a fifth column. CitcomS itself has seven.
        if len(rows[0].fields) == 5 and keys.used["dissipation_number"]:
            text.require(
                rows,
                text.numbers(rows, 5, "five columns")[:, 4] == 1,
                "a fifth column scales the dissipation number in EarthByte's fork of CitcomS, which is not "
                "supported: remove it, or set it to 1",
            )
        text.require(rows, state[[0, 1, 3]].min(axis=0) > 0, "density, gravity and cp must be positive")
    elif (gruneisen := keys.real("gruneisen", 0)) > 0:
        squeeze = keys.used["dissipation_number"] / gruneisen * (1 - nodes.radii)
        if np.abs(squeeze).max() > 10:
            raise keys.error("gruneisen", "it is so small that density would grow over 20,000 times")
        power = _MURNAGHAN - 1
        state[0] = np.exp(squeeze) if kind == 1 else (1 + power * squeeze) ** (1 / power)
    return state


def put_mantle(case: Translation, keys: Keys, nodes: Nodes, scales: CitcomSScales, state: np.ndarray) -> None:
    """Writes the case's `mantle` and `planet` tables. `state` is from `reference_state`."""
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
        case.put(f"mantle.{name}", linear(nodes.radii, scales, values), origins)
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
            change = {"depth": depth * scales.length, "temperature": keys.real(f"transT{suffix}", 0)}
            change |= {"clapeyron": slope, "density_jump": jump * scales.anomaly}
            changes.append(change | {"width": width / weight * scales.length})
            origins += f" {name} transT{suffix} clapeyron{suffix} Ra_{suffix} width{suffix}"
    if changes:
        case.put("mantle.phase_changes", changes, origins)

    case.put("planet.gravity", linear(nodes.radii, scales, scales.gravity * gravity), "gravacc")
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


class MaterialLayers:
    """Spreads the keys that list a value for each material layer over CitcomS's radial elements.

    With `visc_layer_control` each radial element is a layer, and the lists are in `visc_layer_file`.

    Attributes:
        count: the number of material layers.
        jumps: the indices of the radial nodes at which any result of `profile` has jumped so far.
    """

    def __init__(self, keys: Keys, nodes: Nodes, scales: CitcomSScales) -> None:
        self._keys, self._radii, self._length = keys, nodes.radii, scales.length
        self.jumps: set[int] = set()
        self._has_warned = False
        self._file = Text(keys.file("visc_layer_file")) if keys.switch("visc_layer_control", False) else None
        if self._file:
            self.count = len(nodes.radii) - 1
            return
        # The records that CitcomS writes of its settings mark an unset z_layer by -999.
        listed = "z_layer" in keys and keys.numbers("z_layer", 1)[0] != -999
        usual = len(keys.text("z_layer").split(",")) if listed else 4
        self.count = keys.integer("num_mat", usual, 1, 100 if listed else 4)
        if listed and usual > 1 and "num_mat" not in keys and not keys.sectioned:
            keys.warn("z_layer", f"without num_mat CitcomS would use one layer: all {usual} are used here")
        if listed:
            bases = keys.several("z_layer", self.count, None)
        else:
            bases = np.array([keys.real(name, depth) for name, depth in DEPTHS.items()][: self.count])
        # CitcomS holds the depths in single precision, which decides where a base lies on a node.
        above = nodes.radii[:-1, None] > nodes.radii[-1] - bases.astype(np.float32).astype(float)
        self._layer = np.where(above.any(axis=1), above.argmax(axis=1), self.count - 1)

    def values(self, name: str, default: float | None) -> np.ndarray:
        """The value in each radial element, from the bottom up, of a key that lists one for each layer."""
        if self._file:
            return self._listed(self._file, name)
        values = self._keys.several(name, self.count, default)
        lost = [str(layer + 1) for layer in range(self.count) if values[layer] not in values[self._layer]]
        if lost and name == "visc0" and not self._has_warned:
            self._has_warned, cause = True, "as in CitcomS, a layer with no element is left out"
            self._keys.warn(name, f"{cause}, and so is layer {' and '.join(lost)} here: add radial nodes")
        return values[self._layer]

    def _listed(self, text: Text, name: str) -> np.ndarray:
        """The numbers that follow the line which starts with `name` in the file of layers."""
        heads = [index for index, row in enumerate(text.rows) if row.fields[0].lower() == name.lower()]
        if not heads:
            if name == "viscTe":  # Older files lack it.
                return np.zeros(self.count)
            raise text.error(f"there is no line that starts with {name}")
        if len(heads) > 1:
            raise text.error(f"{name} is given twice: keep one list", text.rows[heads[1]].line)
        rows = itertools.takewhile(lambda row: not row.fields[0][:1].isalpha(), text.rows[heads[0] + 1 :])
        values = [text.number(field, row.line) for row in rows for field in row.fields]
        if len(values) != self.count:
            cause = f"{name} has {len(values)} values, and there are {self.count} radial elements"
            raise text.error(cause, text.rows[heads[0]].line)
        return np.array(values)

    def positive(self, name: str, default: float | None) -> np.ndarray:
        """A key's value in each radial element, from the bottom up. All must be positive."""
        if np.any((values := self.values(name, default)) <= 0):
            if self._file:
                raise self._file.error(f"each value of {name} must be positive")
            raise self._keys.error(name, "each value must be positive")
        return values

    def profile(self, values: np.ndarray) -> float | dict[str, object]:
        """A TOML case's layered profile from a value for each radial element, or a number if all are equal.

        The nodes at which the value changes are added to `jumps`.
        """
        changes = np.flatnonzero(np.diff(values))[::-1] + 1
        if not changes.size:
            return values[0]
        self.jumps.update(changes.tolist())
        depths = (self._radii[-1] - self._radii[changes]) * self._length
        return {"depths": [0.0, *depths], "values": [values[-1], *values[changes - 1]]}


def put_viscosity(
    case: Translation, keys: Keys, nodes: Nodes, scales: CitcomSScales, flavours: int
) -> set[int]:
    """Writes the case's `viscosity` table, and returns the indices of the radial nodes where it jumps.

    `flavours` is the number of flavours of tracers.
    """
    laws: list[dict[str, object]] = []
    layers, origins = MaterialLayers(keys, nodes, scales), ""
    base, lift = layers.positive("visc0", 1), 1 - nodes.radii[-1]
    limits, limit_keys = _limits(keys, scales)
    if keys.switch("TDEPV", True):
        laws, factor = _thermal(keys, nodes, scales, layers)
        base, origins = base * factor, "rheol viscE viscT viscZ" * bool(laws)
        if keys.used["rheol"] == 5 and keys.flag("mat_control") and limits:
            # This law alone limits the viscosity before mat_file's factor too, so that weak zones stay weak.
            laws = [*laws, *limits]
            case.put("viscosity.laws_before_factor", len(laws), "rheol mat_control")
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
        law["smooth"] = keys.switch("pdepv_eff", True)
        laws, origins = [*laws, law], origins + " pdepv_a pdepv_b pdepv_y"
    if channel := _weak_channel(keys, nodes, scales, flavours):
        laws, origins = [*laws, channel], origins + " lv_reduction lv_min_radius lv_max_radius"
    laws, origins = [*laws, *limits], origins + limit_keys
    radial = layers.profile(base * scales.viscosity)
    case.put("viscosity.radial", radial, "visc0 refvisc z_layer z_lith z_410 z_lmantle")
    for law in laws:
        law |= {k: layers.profile(v) for k, v in law.items() if isinstance(v, np.ndarray) and k != "factors"}
    if laws:
        case.put("viscosity.laws", laws, origins)
    if not keys.switch("VISC_UPDATE", True):
        for name in ("CDEPV", "SDEPV", "PDEPV", "low_visc_channel", "low_visc_wedge"):
            if keys.used[name]:
                raise keys.error("VISC_UPDATE", f"it must be on with {name}")
        case.put("viscosity.frozen", True, "VISC_UPDATE")
    return layers.jumps


def _weak_channel(keys: Keys, nodes: Nodes, scales: CitcomSScales, flavours: int) -> dict[str, object]:
    """The law of `low_visc_channel` or `low_visc_wedge`, on CitcomS's whole elements, or nothing."""
    on = [name for name in ("low_visc_channel", "low_visc_wedge") if keys.switch(name, False)]
    if not on:
        return {}
    if not flavours:
        raise keys.error(on[0], "it needs tracer=on with tracer_flavors")
    middles = (nodes.radii[1:] + nodes.radii[:-1]) / 2
    least, greatest = keys.number("lv_min_radius", 0.9764), keys.number("lv_max_radius", 0.9921)
    if not len(inside := np.flatnonzero((middles >= least) & (middles <= greatest))):
        keys.warn(
            on[0], "no element's middle lies between lv_min_radius and lv_max_radius, so this has no effect"
        )
        return {}
    depths = (nodes.radii[-1] - nodes.radii[[inside[-1] + 1, inside[0]]]) * scales.length
    law: dict[str, object] = {
        "type": "weak-channel",
        "viscosity": keys.number("lv_reduction", 0.5) * scales.viscosity,
    }
    law["depths"] = depths.tolist()
    if "low_visc_wedge" not in on:
        # The channel is a whole number of elements thick. The tenth keeps rounding from deciding that.
        height = np.diff(nodes.radii)[inside].mean()
        law["thickness"] = (
            (keys.real("lv_channel_thickness", 0.0047) // height + 0.1) * height * scales.length
        )
    return law


def _limits(keys: Keys, scales: CitcomSScales) -> tuple[list[dict[str, object]], str]:
    """The laws of VMAX and VMIN in CitcomS's order, and the keys that give their values."""
    laws, origins = [], ""
    for switch, key, default, name in _LIMITS:
        if keys.switch(switch, False):
            laws.append({"type": "limits", name: keys.number(key, default) * scales.viscosity})
            origins += f" {key}"
    return laws, origins


def _thermal(
    keys: Keys, nodes: Nodes, scales: CitcomSScales, layers: MaterialLayers
) -> tuple[list[dict[str, object]], np.ndarray | float]:
    """The temperature-dependent viscosity laws that the key `rheol` chooses, and a factor for `visc0`.

    The factor, 1 or a value for each radial element, arises because CitcomS counts depth from a radius of 1,
    and a case from the top of the mesh.
    """
    kind, lift, thickness = keys.integer("rheol", 3, 1, 11), 1 - nodes.radii[-1], np.ptp(nodes.radii)
    if kind == 2:
        activation = 1 / layers.positive("viscT", None)
        return [{"type": "frank-kamenetskii", "activation": activation, "reference_temperature": 0.0}], 1
    energy, offset = layers.values("viscE", 0), layers.values("viscT", 0)
    volume = layers.values("viscZ", 0) if kind in (4, 6, 7) else 0 * energy
    clip = {"temperature_limits": [0.0, 1.0]} if kind in (3, 4, 5, 6, 8, 11) else {}
    law: dict[str, object] = clip | ({"depth_rate": volume / scales.length} if volume.any() else {})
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
