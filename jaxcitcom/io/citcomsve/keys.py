"""The names of CitcomSVE's keys, and the scales that they set."""

from typing import NamedTuple

import numpy as np

from jaxcitcom.io.citcom.parameters import Parameters

# The constants that are fixed in CitcomSVE, in SI units.
GRAVITATIONAL_CONSTANT = 6.6742e-11
ICE_DENSITY = 917.4
WATER_DENSITY = 1000.0
ANGULAR_VELOCITY = 2 * np.pi / 86400
CAP_CORNER = 55.0
"""The colatitude in degrees at which three of CitcomSVE's caps meet. CitcomS has 54.736."""

MARKS = frozenset(("load_stages_time_file", "1Dmodel_datafile", "Heaviside", "apply_SLE", "apply_potential"))
"""Keys that tell a CitcomSVE input from one for CitcomS."""

ADJUSTABLE = "datadir", "solver.max_iterations", "output.checkpoint_minutes"
"""Keys that a resumed run may change, since they alter no step that has converged."""

_READ = """
    datafile compressible polar_wander polar_wander_kf storage_spacing_surface storage_vol storage_spacing_vol
    output_ll_max perturbmag perturbl perturbm num_perturbations ice_datafile ocean_datafile ice_sph_or_grid
    NonZero_Init_ICELoad SLE_lmax 1Dmodel_g_from_file 3d_visc_from_file 3d_visc_datafile 3d_elastic_from_file
    3d_elastic_datafile VMIN VMAX visc_min visc_max SDEPV sdepv_expt sdepv_trns sdepv_bg num_mat radius
    density shearmodulus gravacc refvisc density_below radius_inner radius_outer coor coor_file coor_refine
    r_grid_layers rr nr nproc_surf nprocx nprocy nprocz mgunitx mgunity mgunitz levels nodex nodey nodez
    Solver accuracy self_gravitation remove_rigid_rotation remove_angular_momentum topvbc botvbc
    stokes_flow_only fixed_timestep mesh.order
"""
_TUNING = """
    iteration_tolerance additional_acc node_assemble mg_cycle down_heavy up_heavy vhighstep vlowstep
    max_mg_cycles piterations precond aug_lagr aug_number sdepv_relax_alpha polar_wander_relax see_convergence
    verbose tole_compressibility update_K_steps visc_smooth_method cpu_limits_in_seconds checkpointFrequency
    ll_max perturblayer density_above damping pure_visc
"""
# Keys of convection that CitcomSVE inherits from CitcomS, and that loading never reads.
_INHERITED = """
    rayleigh Q0 Q0_enriched inputdiffusivity dissipation_number gruneisen surfaceT thermdiff thermexp cp
    theta_min theta_max fi_min fi_max topvbxval topvbyval botvbxval botvbyval file_vbcs vel_bound_file
    start_age reset_startage zero_elapsed_time toptbc bottbc toptbcval bottbcval file_tbcs temp_bound_file
    temperature_bound_adj depth_bound_adj width_bound_adj side_sbcs pseudo_free_surf lith_age lith_age_file
    lith_age_time lith_age_depth mantle_temp minstep maxstep maxtotstep finetunedt ADV adv_gamma
    adv_sub_iterations filter_temp monitor_max_T T_interior_max_for_exit inner_accuracy_scale
    check_continuity_convergence check_pressure_convergence uzawa compress_iter_maxstep storage_spacing
    output_format write_q_files output_optional use_cbf_topo restart post_p datadir_old datafile_old
    solution_cycles_init tic_method half_space_age blob_center blob_radius blob_dT reference_state
    refstate_file mat_control mat_file Viscosity VISC_UPDATE TDEPV rheol visc0 viscE viscT viscZ z_layer
    z_lith z_410 z_lmantle z_cmb sdepv_misfit PDEPV pdepv_a pdepv_b pdepv_y pdepv_eff pdepv_offset CDEPV
    cdepv_ff low_visc_channel low_visc_wedge lv_min_radius lv_max_radius lv_channel_thickness lv_reduction
    Ra_410 Ra_670 Ra_cmb clapeyron410 clapeyron670 clapeyroncmb transT410 transT670 transTcmb width410
    width670 widthcmb tracer tracer_ic_method tracers_per_element tracer_file tracer_flavors
    ic_method_for_flavors z_interface itracer_warnings tracer_enriched regular_grid_deltheta
    regular_grid_delphi chemical_buoyancy buoy_type buoyancy_ratio Problem Geometry DESCRIBE BEGINNER VERBOSE
"""
# The inherited keys that ask for physics which a loading run does not have. Turning one on gives a warning.
CONVECTION_PHYSICS = """
    PDEPV CDEPV low_visc_channel low_visc_wedge mat_control file_vbcs side_sbcs pseudo_free_surf topvbxval
    topvbyval botvbxval botvbyval
"""
KNOWN = frozenset((*MARKS, *ADJUSTABLE, *_READ.split(), *_TUNING.split(), *_INHERITED.split()))
"""The names of all keys that a CitcomSVE input may hold without a warning that they are unknown."""


class CitcomSVEScales(NamedTuple):
    """The units of CitcomSVE's nondimensional quantities, in SI units."""

    length: float
    density: float
    gravity: float
    stress: float
    viscosity: float

    @classmethod
    def read(cls, keys: Parameters) -> "CitcomSVEScales":
        ranges = (
            ("radius", 6371e3, 1e4, 1e9),
            ("density", 3340, 100, 1e6),
            ("gravacc", 9.81, 1e-4, 1e4),
            ("shearmodulus", 1e11, 1e4, 1e15),
            ("refvisc", 1e21, 100, 1e35),
        )
        return cls(*keys.scales(ranges))

    @property
    def time(self) -> float:
        """CitcomSVE's unit of time, the reference Maxwell time, in seconds."""
        return self.viscosity / self.stress

    @property
    def potential(self) -> float:
        """CitcomSVE's unit of gravitational potential, in m2/s2."""
        return 4 * np.pi * GRAVITATIONAL_CONSTANT * self.density * self.length**2
