"""CitcomS's keys, read as their writer meant them, and the scales that they set."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.citcom.parameters import QUOTES, Item, Parameters, items
from jaxcitcom.materials import YEAR

GRAVITATIONAL_CONSTANT = 6.6742e-11
CAP_CORNER = 54.736
MARK = re.compile(
    r"datafile|datadir|nproc_surf|nproc[xyz]|node[xyz]|mgunit[xyz]|rayleigh|Solver|m(in|ax)step"
)
SECTION = re.compile(r"\s*\[\s*CitcomS[\w.]*\s*\]", re.IGNORECASE)
_LAUNCHING = re.compile(r"CitcomS\.(launcher|job|scheduler|journal|mpich|pbs|lsf)", re.IGNORECASE)

_READ = """
    nodex nodey nodez mgunitx mgunity mgunitz levels radius_inner radius_outer theta_min theta_max fi_min
    fi_max nproc_surf nprocx nprocy nprocz coor coor_file coor_refine rr nr r_grid_layers solver Solver
    rayleigh Q0 inputdiffusivity dissipation_number gruneisen surfaceT reference_state refstate_file topvbc
    botvbc topvbxval topvbyval botvbxval botvbyval pseudo_free_surf file_vbcs vel_bound_file start_age
    reset_startage zero_elapsed_time toptbc bottbc toptbcval bottbcval file_tbcs temp_bound_file lith_age
    lith_age_file lith_age_time lith_age_depth mantle_temp minstep maxstep maxtotstep stokes_flow_only
    finetunedt fixed_timestep ADV filter_temp accuracy remove_rigid_rotation remove_angular_momentum datadir
    datafile storage_spacing output_format gzdir_vtkio write_q_files output_optional output_ll_max
    self_gravitation restart datadir_old datafile_old solution_cycles_init radius density density_above
    density_below gravacc refvisc thermdiff thermexp cp tic_method num_perturbations perturbl perturbm
    perturbmag perturblayer half_space_age blob_center blob_radius blob_dT num_mat z_lith z_410 z_lmantle
    z_cmb z_layer visc0 viscE viscT viscZ viscTe TDEPV VISC_UPDATE rheol ET_red T_sol0 CDEPV cdepv_ff SDEPV
    sdepv_expt sdepv_rheol sdepv_trns PDEPV pdepv_a pdepv_b pdepv_y pdepv_offset pdepv_eff VMIN VMAX visc_min
    visc_max mat_control mat_file Ra_410 Ra_670 Ra_cmb clapeyron410 clapeyron670 clapeyroncmb transT410
    transT670 transTcmb width410 width670 widthcmb tracer tracer_ic_method tracers_per_element tracer_file
    tracer_flavors z_interface buoy_type chemical_buoyancy buoyancy_ratio tracer_enriched Q0_enriched
"""
# These tune CitcomS's own methods and logs, or belong to a setting that is refused.
_UNUSED = """
    adv_gamma adv_sub_iterations monitor_max_T T_interior_max_for_exit inner_accuracy_scale piterations
    precond aug_lagr aug_number check_continuity_convergence check_pressure_convergence
    only_check_vel_convergence force_iteration uzawa compress_iter_maxstep mg_cycle down_heavy up_heavy
    vhighstep vlowstep max_mg_cycles visc_smooth_method node_assemble see_convergence verbose VERBOSE DESCRIBE
    BEGINNER copy_input_file cpu_limits_in_seconds checkpointFrequency use_cbf_topo sdepv_misfit
    sdepv_start_from_newtonian precise_strain_rate inner_remove_rigid_rotation tole_compressibility
    itracer_warnings regular_grid_deltheta regular_grid_delphi reset_initial_composition mineral_physics_model
    gzdir_rnr depth_bound_adj width_bound_adj lv_min_radius lv_max_radius lv_channel_thickness lv_reduction
    toplayerbc_r toptbcval_pole visc_layer_file adjust_N0_alpha gamma_cr maxD cont_sig_y tracer_B_heal
    tracer_T_act tracer_Tmweak ne_visc_smooth_level vtk_format cb_block_size cb_buffer_size sieve_buf_size
    output_alignment output_alignment_threshold cache_mdc_nelmts cache_rdcc_nelmts cache_rdcc_nbytes Problem
    Geometry Viscosity
"""
# Each would change the answer, unless it is off or 0.
_REFUSED = """
    post_p toplayerbc toptbc_pole side_sbcs temperature_bound_adj ellipticity blob_bc_persist
    ic_method_for_flavors tracer_track_strain tracer_erase_strain tracer_nm_strain tracer_plastic_strain
    tracer_s_heal tracer_s_limit visc_layer_control allow_anisotropic_viscosity visc_adjust_N0
    strain_dep_plasticity psrw higher_cont_yield p_stress_state_dependent low_visc_channel low_visc_wedge
    use_ne_visc_smooth ggrd_tinit ggrd_mat_control ggrd_vtop_control ggrd_age_control ggrd_rayleigh_control
"""
KNOWN = frozenset((*_READ.split(), *_UNUSED.split(), *_REFUSED.split()))

_CFG_NAMES = {"steps": "maxstep", "monitoringfrequency": "storage_spacing"}
# Where the Python front end's defaults differ from the program's, as its examples show.
_CFG_DEFAULTS = """
    maxstep=1 storage_spacing=100 datafile=regtest rayleigh=1e5 nodex=9 nodey=9 nodez=9 theta_min=1.0708
    theta_max=2.0708 fi_min=0 fi_max=1 num_perturbations=1 perturbl=1 perturbm=1 perturblayer=5
    perturbmag=0.05 TDEPV=off
"""
_WORDS = {"on": True, "true": True, "yes": True, "off": False, "false": False, "no": False}
_COMMENT = re.compile(r"(?:^|\s)[;#].*")
_GAP = re.compile(r"\s+=\s*(?![\s\w.]+=)|=\s+(?![\s\w.]+=)(?=\S)|(?<=\d)\s*,\s+(?=[-+.\d])")


class Keys(Parameters):
    """Where CitcomS would misread a value, it is taken as it was meant, with a warning.

    Attributes:
        changes: the items with a dot in their name, which are keys of the TOML case.
        sectioned: whether this is a .cfg file of the Python front end.
    """

    def _read(self, lines: Sequence[str]) -> dict[str, Item]:
        self.sectioned = any(map(SECTION.match, lines))
        self._defaults = {name: item.value for name, item in items([_CFG_DEFAULTS]) if self.sectioned}
        self._slips: dict[str, str] = {}
        return dict(self._sections(lines) if self.sectioned else self._flat(lines))

    def _flat(self, lines: Sequence[str]) -> Iterator[tuple[str, Item]]:
        for number, line in enumerate(lines, 1):
            if len(line) > 20_000:
                raise InputError("a line may have 20,000 characters", self.path, number)
            body = _COMMENT.sub("", " ".join(line.split()))
            closed = _GAP.sub(lambda match: match[0].strip(), body)
            meant, seen = dict(items([closed])), dict(items([" ".join(line.split())]))
            for name, item in meant.items():
                self._slips.pop(name, None)
                if closed != body and name in KNOWN and dict(items([body])).get(name) != item:
                    self._slips[name] = (
                        f"CitcomS would lose this value to a blank: it is taken as {item.value}"
                    )
                yield name, item._replace(line=number)
            for name in sorted(KNOWN.intersection(seen) - meant.keys()):
                cause = f"{name}: CitcomS would read this after the semicolon, but it is taken as a comment"
                self.say(InputError(cause, self.path, number))

    def _sections(self, lines: Sequence[str]) -> Iterator[tuple[str, Item]]:
        ours = False
        for number, line in enumerate(lines, 1):
            if (body := _COMMENT.sub("", line).strip()).startswith("["):
                ours = bool(SECTION.match(body)) and not _LAUNCHING.search(body)
                if re.search(r"\.([ce]solver\d*|coupler|[ce]ge|layout)\b", body):
                    raise InputError("coupled solvers cannot be read from a .cfg file", self.path, number)
            elif body and ours:
                if not (match := re.fullmatch(r"([\w.]+)\s*[=:]\s*(.*)", body)):
                    raise InputError(f"{body[:60]!r} is not name = value", self.path, number)
                name, value = (
                    match[1].rpartition(".")[2],
                    re.sub(r"\s*,\s*", ",", match[2].strip(QUOTES + "[] ")),
                )
                if value:
                    yield _CFG_NAMES.get(name.lower(), name), Item(value, number)

    @property
    def changes(self) -> list[str]:
        return [f"{name}={item.value}" for name, item in self._items.items() if "." in name]

    def was_set(self, name: str) -> bool:
        """By `--set`."""
        return name in self and self._items[name].line is None

    def check_names(self) -> None:
        for alias in [name for name in self._items if name.lower() in _CFG_NAMES and self.was_set(name)]:
            self._items[_CFG_NAMES[alias.lower()]] = self._items.pop(alias)
        for name in [name for name in self._items if name not in KNOWN and "." not in name]:
            meant = [known for known in KNOWN if known.lower() == name.lower()]
            if len(meant) == 1 and meant[0] not in self:
                self.warn(name, f"CitcomS would ignore this for its letter case: it is taken as {meant[0]}")
                self._items[meant[0]] = self._items.pop(name)
        if self.sectioned and "mgunitx" not in self:
            # The front end works out the multigrid's sizes from the numbers of nodes.
            self._items.pop("Solver", None)
        self.warn_of_unknown_keys(KNOWN | {name for name in self._items if "." in name})
        for name, cause in self._slips.items():
            if not self.was_set(name):
                self.warn(name, cause)
        for name in _REFUSED.split():
            if name in self and _WORDS.get(
                (word := self.text(name)).lower(), not re.fullmatch(r"[0.]+", word)
            ):
                raise self.error(name, "this is not supported, and it would change the answer: turn it off")

    def _given(self, name: str, default: Any) -> str:
        if name in self and self._items[name].value is None:
            raise self.error(name, "it has no value")
        return super()._given(name, self._defaults.get(name, default))

    def switch(self, name: str, default: bool, reads_words: bool = True) -> bool:
        word = self._given(name, int(default))
        value = _WORDS.get(plain := word.lower().strip("."), bool(plain.isdecimal() and plain.strip("0")))
        if plain not in _WORDS and not plain.isdecimal():
            raise self.error(name, f"must be on, off, 1 or 0, not {word[:40]!r}")
        misread = value and not (plain.isdecimal() or (reads_words and word in ("on", "ON")))
        if misread and name not in self.used and not self.sectioned:
            self.warn(name, f"CitcomS would read {word} as off: it is taken as on")
        return self._keep(name, value)

    def flag(self, name: str) -> bool:
        return self.switch(name, False, reads_words=False)

    def real(self, name: str, default: float | None = None) -> float:
        if abs(value := self.number(name, default, positive=False)) > 1e38:
            raise self.error(name, f"{value:g} is beyond the range of CitcomS's numbers")
        return value

    def several(self, name: str, count: int, default: float | None) -> np.ndarray:
        """A list of this length. As in CitcomS, a short one is filled with the default."""
        given = self._given(name, None if default is None else ",".join([str(default)] * count)).split(",")
        if len(given) < count and default is not None and name not in self.used:
            self.warn(
                name, f"this lists {len(given)} of {count} values: as in CitcomS, the rest are {default:g}"
            )
        values = self.numbers(name, count if default is None else min(len(given), count), ",".join(given))
        if np.abs(values).max(initial=0) > 1e38:
            raise self.error(name, "a value is beyond the range of CitcomS's numbers")
        return np.append(values, [default or 0.0] * (count - len(values)))


class Scales(NamedTuple):
    """CitcomS's units, in SI. Temperature stays in its unit, which expansivity and heat capacity are per."""

    length: float
    density: float
    gravity: float
    viscosity: float
    diffusivity: float
    rayleigh: float
    heat_capacity: float

    @classmethod
    def read(cls, keys: Keys) -> "Scales":
        ranges = (
            ("radius", 6371e3, 1e4, 1e9),
            ("density", 3340, 100, 1e6),
            ("gravacc", 9.81, 1e-4, 1e4),
            ("refvisc", 1e21, 1e10, 1e35),
            ("thermdiff", 1e-6, 1e-12, 1),
        )
        scales = cls(*keys.scales(ranges), keys.real("rayleigh"), 1.0)  # type: ignore[call-arg]
        dissipation = keys.real("dissipation_number", 0)
        if dissipation < 0 or (dissipation and scales.rayleigh <= 0):
            raise keys.error("dissipation_number", "it cannot be negative, and it needs a positive rayleigh")
        if dissipation:
            return scales._replace(
                heat_capacity=scales.expansivity * scales.gravity * scales.length / dissipation
            )
        contrast = abs(scales.expansivity) / keys.number("thermexp", 3e-5) or 1.0
        return scales._replace(heat_capacity=keys.number("cp", 1200) * contrast)

    @property
    def time(self) -> float:
        return self.length**2 / self.diffusivity

    @property
    def megayears(self) -> float:
        """In the unit of time."""
        return self.time / (1e6 * YEAR)

    @property
    def velocity(self) -> float:
        return self.diffusivity / self.length

    @property
    def stress(self) -> float:
        return self.viscosity / self.time

    @property
    def anomaly(self) -> float:
        """The density anomaly of a Rayleigh number of 1."""
        return self.stress / (self.gravity * self.length)

    @property
    def expansivity(self) -> float:
        return self.rayleigh * self.anomaly / self.density

    @property
    def conductivity(self) -> float:
        return self.diffusivity * self.density * self.heat_capacity

    @property
    def heat_flux(self) -> float:
        return self.conductivity / self.length

    @property
    def heating(self) -> float:
        return self.heat_capacity / self.time
