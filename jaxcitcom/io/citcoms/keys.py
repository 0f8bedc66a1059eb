"""CitcomS's keys, read as their writer meant them, and the scales that they set."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.citcom.parameters import QUOTES, Item, Parameters, items
from jaxcitcom.quantities import YEAR

GRAVITATIONAL_CONSTANT = 6.6742e-11
"""CitcomS's value of G, in SI units."""
CAP_CORNER = 54.736
"""The colatitude in degrees at which three of CitcomS's caps meet."""
MARK = re.compile(
    r"datafile|datadir|nproc_surf|nproc[xyz]|node[xyz]|mgunit[xyz]|rayleigh|Solver|m(in|ax)step"
)
"""Matches the names of keys that mark a file as a Citcom input."""
SECTION = re.compile(r"\s*\[\s*CitcomS[\w.]*\s*\]", re.IGNORECASE)
"""Matches the heading of a section in a .cfg file of CitcomS's Python front end."""
_LAUNCHING = re.compile(r"CitcomS\.(launcher|job|scheduler|journal|mpich|pbs|lsf)", re.IGNORECASE)
"""Matches the sections of a .cfg file that only launch a job, and are skipped."""

_READ = """
    nodex nodey nodez mgunitx mgunity mgunitz levels radius_inner radius_outer theta_min theta_max fi_min
    fi_max nproc_surf nprocx nprocy nprocz coor coor_file coor_refine rr nr r_grid_layers solver Solver
    rayleigh Q0 inputdiffusivity dissipation_number gruneisen surfaceT reference_state refstate_file topvbc
    botvbc topvbxval topvbyval botvbxval botvbyval pseudo_free_surf file_vbcs vel_bound_file start_age
    reset_startage zero_elapsed_time toptbc bottbc toptbcval bottbcval file_tbcs temp_bound_file lith_age
    lith_age_file lith_age_time lith_age_depth mantle_temp minstep maxstep maxtotstep stokes_flow_only
    finetunedt fixed_timestep ADV filter_temp accuracy remove_rigid_rotation remove_angular_momentum datadir
    checkpointFrequency
    datafile storage_spacing output_format gzdir_vtkio write_q_files output_optional output_ll_max
    self_gravitation restart datadir_old datafile_old solution_cycles_init radius density density_above
    density_below gravacc refvisc thermdiff thermexp cp tic_method num_perturbations perturbl perturbm
    perturbmag perturblayer half_space_age blob_center blob_radius blob_dT num_mat z_lith z_410 z_lmantle
    z_cmb z_layer visc0 viscE viscT viscZ viscTe TDEPV VISC_UPDATE rheol ET_red T_sol0 CDEPV cdepv_ff SDEPV
    sdepv_expt sdepv_rheol sdepv_trns PDEPV pdepv_a pdepv_b pdepv_y pdepv_offset pdepv_eff VMIN VMAX visc_min
    visc_max mat_control mat_file Ra_410 Ra_670 Ra_cmb clapeyron410 clapeyron670 clapeyroncmb transT410
    transT670 transTcmb width410 width670 widthcmb tracer tracer_ic_method tracers_per_element tracer_file
    tracer_flavors z_interface buoy_type chemical_buoyancy buoyancy_ratio tracer_enriched Q0_enriched
    low_visc_channel low_visc_wedge lv_min_radius lv_max_radius lv_channel_thickness lv_reduction
    visc_layer_control visc_layer_file temperature_bound_adj depth_bound_adj width_bound_adj toplayerbc
    toplayerbc_r toptbc_pole toptbcval_pole blob_bc_persist
"""
# Keys that are ignored: they tune CitcomS's methods and logs, or belong to a setting that is refused.
_UNUSED = """
    adv_gamma adv_sub_iterations monitor_max_T T_interior_max_for_exit inner_accuracy_scale piterations
    precond aug_lagr aug_number check_continuity_convergence check_pressure_convergence
    only_check_vel_convergence force_iteration uzawa compress_iter_maxstep mg_cycle down_heavy up_heavy
    vhighstep vlowstep max_mg_cycles visc_smooth_method node_assemble see_convergence verbose VERBOSE DESCRIBE
    BEGINNER copy_input_file cpu_limits_in_seconds use_cbf_topo sdepv_misfit
    sdepv_start_from_newtonian precise_strain_rate inner_remove_rigid_rotation tole_compressibility
    itracer_warnings regular_grid_deltheta regular_grid_delphi reset_initial_composition mineral_physics_model
    gzdir_rnr side_sbcs adjust_N0_alpha gamma_cr maxD cont_sig_y tracer_B_heal
    tracer_T_act tracer_Tmweak ne_visc_smooth_level vtk_format cb_block_size cb_buffer_size sieve_buf_size
    output_alignment output_alignment_threshold cache_mdc_nelmts cache_rdcc_nelmts cache_rdcc_nbytes Problem
    Geometry Viscosity
"""
# Keys that would change the answer, and are refused unless they are off or 0, by the reason.
_REFUSED = {
    "binary checkpoints are not read": "post_p",
    "the mesh is a sphere's surface times radii": "ellipticity",
    "viscosity is not held on CitcomS's nodes": "use_ne_visc_smooth",
    "it belongs to a special build of CitcomS": """
        ggrd_tinit ggrd_mat_control ggrd_vtop_control ggrd_age_control ggrd_rayleigh_control
        ic_method_for_flavors allow_anisotropic_viscosity
    """,
    "it is a trial in CitcomS, where a higher yield stress weakens the rock": "psrw",
    "it is in no release or manual of CitcomS": """
        tracer_track_strain tracer_erase_strain tracer_nm_strain tracer_plastic_strain tracer_s_heal
        tracer_s_limit strain_dep_plasticity visc_adjust_N0 higher_cont_yield p_stress_state_dependent
    """,
}
_REASONS = {name: reason for reason, names in _REFUSED.items() for name in names.split()}
_FORK = "EarthByte's fork of CitcomS"
# That fork's switches which change the answer, each with the nearest thing that jaxcitcom has, if any.
_FORK_SWITCHES = {
    "slab_assim": "Slabs can be put in the initial temperature (temperature.initial.field of a TOML case)",
    "internal_vbcs_file": "",
    "lith_age_depth_function": "lith_age=1 with lith_age_time=1 imposes the ages down to lith_age_depth",
    "hybrid_method": "buoy_type=1, the ratio method, is supported",
    "remove_buoyancy_above_znode": "",
    "exit_at_present": "--set time.end=MYR ends a run after that many million years",
}
# The fork reads these whenever it has a lithosphere. They shape the temperature that it imposes there.
_FORK_LITHOSPHERE = "lith_age_exponent", "lith_age_min", "lith_age_stencil_value"
_FORK_UNUSED = "slab_assim_file", "velocity_internal_file", "storage_spacing_Myr"
KNOWN = frozenset(
    (*_READ.split(), *_UNUSED.split(), *_REASONS, *_FORK_SWITCHES, *_FORK_LITHOSPHERE, *_FORK_UNUSED)
)
"""The names of all keys of CitcomS and of EarthByte's fork that are read, ignored or refused."""

_CFG_NAMES = {"steps": "maxstep", "monitoringfrequency": "storage_spacing"}
"""The C program's name for each key that a .cfg file names differently, by that name in lower case."""
# Every default of the Python front end that differs from the C program's and bears on the result. CitcomS's
# converter of .cfg files fills in the same values.
_CFG_DEFAULTS = """
    maxstep=1 storage_spacing=100 datafile=regtest datafile_old=regtest output_ll_max=20 rayleigh=1e5
    nodex=9 nodey=9 nodez=9 mgunity=8 mgunitz=8 theta_min=1.0708 theta_max=2.0708 fi_min=0 fi_max=1
    num_perturbations=1 perturbl=1 perturbm=1 perturblayer=5 perturbmag=0.05 zero_elapsed_time=1 start_age=40
    coor_file=coor.dat refstate_file=refstate.dat vel_bound_file=bevel.dat mat_file=mat.dat
    temp_bound_file=btemp.dat lith_age_file=age.dat lith_age_depth=0.0314
    z_lith=0.014 z_410=0.06435 z_lmantle=0.105 z_cmb=0.439
    clapeyron410=0.0235 transT410=0.78 width410=0.0058 clapeyron670=-0.0235 transT670=0.78 width670=0.0058
    clapeyroncmb=-0.0235 transTcmb=0.875 widthcmb=0.0058
    TDEPV=off num_mat=4 viscE=1,1,1,1 viscT=1,1,1,1 viscZ=1,1,1,1 visc_min=0.001 visc_max=1000
"""
_WORDS = {"on": True, "true": True, "yes": True, "off": False, "false": False, "no": False}
_COMMENT = re.compile(r"(?:^|\s)[;#].*")
_GAP = re.compile(r"\s+=\s*(?![\s\w.]+=)|=\s+(?![\s\w.]+=)(?=\S)|(?<=\d)\s*,\s+(?=[-+.\d])")
"""Matches an equals sign or a list's comma with blanks beside it, to which CitcomS would lose a value."""


class Keys(Parameters):
    """The keys of a CitcomS input, which is a flat file or a .cfg file with sections.

    Where CitcomS would misread a value, it is taken as it was meant, with a warning.

    Attributes:
        changes: the items with a dot in their name, which are keys of the TOML case.
        sectioned: whether this is a .cfg file of the Python front end.
    """

    def _read(self, lines: Sequence[str]) -> dict[str, Item]:
        self.sectioned = any(map(SECTION.match, lines))
        self._defaults = {name: item.value for name, item in items([_CFG_DEFAULTS]) if self.sectioned}
        # The value of each key that CitcomS would lose to a blank.
        self._slips: dict[str, str | None] = {}
        return dict(self._sections(lines) if self.sectioned else self._flat(lines))

    def _flat(self, lines: Sequence[str]) -> Iterator[tuple[str, Item]]:
        """Yields the items of a flat input as they were meant, and notes those that CitcomS would misread."""
        for number, line in enumerate(lines, 1):
            if len(line) > 20_000:
                raise InputError("a line may have 20,000 characters", self.path, number)
            body = _COMMENT.sub("", " ".join(line.split()))
            closed = _GAP.sub(lambda match: match[0].strip(), body)
            meant, seen = dict(items([closed])), dict(items([" ".join(line.split())]))
            for name, item in meant.items():
                self._slips.pop(name, None)
                if closed != body and name in KNOWN and dict(items([body])).get(name) != item:
                    self._slips[name] = item.value
                yield name, item._replace(line=number)
            for name in sorted(KNOWN.intersection(seen) - meant.keys()):
                cause = f"{name}: CitcomS would read this after the semicolon, but it is taken as a comment"
                self.say(InputError(cause, self.path, number))

    def _sections(self, lines: Sequence[str]) -> Iterator[tuple[str, Item]]:
        """Yields the items of a .cfg file's CitcomS sections, under the C program's names."""
        ours = False
        for number, line in enumerate(lines, 1):
            if (body := _COMMENT.sub("", line).strip()).startswith("["):
                ours = bool(SECTION.match(body)) and not _LAUNCHING.search(body)
                if re.search(r"\.([ce]solver\d*|coupler|[ce]ge|layout)\b", body):
                    raise InputError("coupled solvers cannot be read from a .cfg file", self.path, number)
            elif body and ours:
                if not (match := re.fullmatch(r"([\w.]+)\s*[=:]\s*(.*)", body)):
                    raise InputError(f"{body[:60]!r} is not name = value", self.path, number)
                name = match[1].rpartition(".")[2]
                if value := re.sub(r"\s*,\s*", ",", match[2].strip(QUOTES + "[] ")):
                    yield _CFG_NAMES.get(name.lower(), name), Item(value, number)

    @property
    def changes(self) -> list[str]:
        """The items with a dot in their name, as `KEY=VALUE`, which change the translated TOML case."""
        return [f"{name}={item.value}" for name, item in self._items.items() if "." in name]

    def was_set(self, name: str) -> bool:
        """Whether a key was given by `--set` on the command line."""
        return name in self and self._items[name].line is None

    def check_names(self) -> None:
        """Mends aliases and letter case, warns of unknown or misread keys, and refuses unsupported ones."""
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
        for name, value in self._slips.items():
            if not self.was_set(name):
                self.warn(name, f"CitcomS would lose this value to a blank: it is taken as {value}")
        for name in filter(self.is_turned_on, _REASONS):
            cause = f"this is not supported, since {_REASONS[name]}, and it would change the answer"
            raise self.error(name, f"{cause}: turn it off")
        self._refuse_the_fork()

    def _refuse_the_fork(self) -> None:
        """Raises an error for any setting of EarthByte's fork of CitcomS that would change the answer."""
        cause = f"this belongs to {_FORK}, is not supported, and would change the answer"
        for name in filter(self.is_turned_on, _FORK_SWITCHES):
            raise self.error(name, f"{cause}: turn it off. {_FORK_SWITCHES[name]}".strip())
        for name in _FORK_LITHOSPHERE:
            if name in self and self.is_turned_on("lith_age"):
                raise self.error(name, f"{cause}: remove it. {_FORK_SWITCHES['lith_age_depth_function']}")
        if "rheol" in self and self.integer("rheol") >= 20:
            raise self.error("rheol", f"the laws from 20 up belong to {_FORK}, and are not supported")

    def _given(self, name: str, default: str | float | None) -> str:
        if name in self and self._items[name].value is None:
            raise self.error(name, "it has no value")
        return super()._given(name, self._defaults.get(name, default))

    def switch(self, name: str, default: bool, reads_words: bool = True) -> bool:
        """Whether a key is on. It may be on, off, true, false, yes, no or an integer.

        A word that CitcomS would wrongly read as off gives a warning. `reads_words` is false for a key that
        CitcomS reads as an integer, so that even "on" is such a word.
        """
        word = self._given(name, int(default))
        value = _WORDS.get(plain := word.lower().strip("."), bool(plain.isdecimal() and plain.strip("0")))
        if plain not in _WORDS and not plain.isdecimal():
            raise self.error(name, f"must be on, off, 1 or 0, not {word[:40]!r}")
        misread = value and not (plain.isdecimal() or (reads_words and word in ("on", "ON")))
        if misread and name not in self.used and not self.sectioned:
            self.warn(name, f"CitcomS would read {word} as off: it is taken as on")
        return self._keep(name, value)

    def flag(self, name: str) -> bool:
        """Whether a key that CitcomS reads as an integer is on. The default is off."""
        return self.switch(name, False, reads_words=False)

    def fixes_temperature(self, side: str) -> bool:
        """Whether the temperature of the "top" or the "bottom" is given, rather than its heat flux."""
        return bool(self.integer(f"{side[:3]}tbc", 1, high=1))

    def has_one_temperature(self, side: str) -> bool:
        """Whether the "top" or the "bottom" has one given temperature everywhere."""
        has_map = side == "top" and any(map(self.is_turned_on, ("file_tbcs", "toptbc_pole")))
        return self.fixes_temperature(side) and not has_map and not self.keeps_blob()

    def keeps_blob(self) -> bool:
        """Whether the run starts from a blob, which `blob_bc_persist` keeps on the boundaries."""
        has_blob = self.integer("tic_method", 0, -1, 1000) == 2 and not self.flag("lith_age")
        return has_blob and self.switch("blob_bc_persist", False)

    def real(self, name: str, default: float | None = None) -> float:
        """The value of a key as a number of either sign, within the range of CitcomS's single precision."""
        if abs(value := self.number(name, default, positive=False)) > 1e38:
            raise self.error(name, f"{value:g} is beyond the range of CitcomS's numbers")
        return value

    def several(self, name: str, count: int, default: float | None) -> np.ndarray:
        """The `count` numbers of a key's list. As in CitcomS, a short list is filled with the default."""
        given = self._given(name, None if default is None else ",".join([str(default)] * count)).split(",")
        if len(given) < count and default is not None and name not in self.used:
            cause = f"this lists {len(given)} of {count} values: as in CitcomS, the rest are {default:g}"
            self.warn(name, cause)
        values = self.numbers(name, count if default is None else min(len(given), count), ",".join(given))
        if np.abs(values).max(initial=0) > 1e38:
            raise self.error(name, "a value is beyond the range of CitcomS's numbers")
        return np.append(values, [default or 0.0] * (count - len(values)))


class CitcomSScales(NamedTuple):
    """The units of CitcomS's nondimensional quantities, in SI units.

    Temperature stays nondimensional, so expansivity and heat capacity are per CitcomS's unit of temperature.
    `rayleigh` is the Rayleigh number on the unit of length, which is the planet's radius.
    """

    length: float
    density: float
    gravity: float
    viscosity: float
    diffusivity: float
    rayleigh: float
    heat_capacity: float

    @classmethod
    def read(cls, keys: Keys) -> "CitcomSScales":
        """The scales that an input sets.

        Heat capacity follows from any dissipation number, or else from `cp`.
        """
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
            capacity = scales.expansivity * scales.gravity * scales.length / dissipation
            return scales._replace(heat_capacity=capacity)
        contrast = abs(scales.expansivity) / keys.number("thermexp", 3e-5) or 1.0
        return scales._replace(heat_capacity=keys.number("cp", 1200) * contrast)

    @property
    def time(self) -> float:
        """CitcomS's unit of time, in seconds."""
        return self.length**2 / self.diffusivity

    @property
    def megayears(self) -> float:
        """CitcomS's unit of time, in Myr."""
        return self.time / (1e6 * YEAR)

    @property
    def velocity(self) -> float:
        """CitcomS's unit of velocity, in m/s."""
        return self.diffusivity / self.length

    @property
    def stress(self) -> float:
        """CitcomS's unit of stress, in Pa."""
        return self.viscosity / self.time

    @property
    def anomaly(self) -> float:
        """The density anomaly in kg/m3 whose buoyancy is that of a Rayleigh number of 1."""
        return self.stress / (self.gravity * self.length)

    @property
    def expansivity(self) -> float:
        """The thermal expansivity that gives the Rayleigh number, per CitcomS's unit of temperature."""
        return self.rayleigh * self.anomaly / self.density

    @property
    def conductivity(self) -> float:
        """CitcomS's unit of thermal conductivity, in W/m per its unit of temperature."""
        return self.diffusivity * self.density * self.heat_capacity

    @property
    def heat_flux(self) -> float:
        """CitcomS's unit of heat flux, in W/m2."""
        return self.conductivity / self.length

    @property
    def heating(self) -> float:
        """CitcomS's unit of internal heating, in W/kg."""
        return self.heat_capacity / self.time
