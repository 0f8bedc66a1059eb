"""Time, memory and error of jaxcitcom, beside CitcomS and CitcomSVE on the same cores and the same inputs.

    python examples/speed.py --citcoms CitcomSFull --citcomsve CitcomSVEFull stokes loading convection

stokes      the geoid of a sheet of degree 8 on several meshes, drawn as error against time
loading     six steps of ice, ocean, polar wander and 3-D viscosity
convection  case A6, whose viscosity contrast is 1e4
INPUT       any input of either program, whose files lie in its own folder

A program that is not given is left out. These need neither:

size        time and memory for each unknown, from 0.15 to 10 million
operator    the element operator's rate, beside this machine's matrix product and memory bandwidth
gradient    a gradient's cost in forward runs

Every run is a process of its own, and they take turns: use an idle machine. The figures also go to
output/speed.json, and the drawing to output/speed.png.
"""

import argparse
import functools
import json
import math
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxcitcom as jc
from jaxcitcom.benchmarks import citcomsve_cases, zhong2008
from jaxcitcom.cores import allowed_cores
from jaxcitcom.elements.stokes import StokesOperator

# What was quickest for the Citcom programs. jaxcitcom reads the same file.
TUNING = """
Solver=multigrid mg_cycle=1 down_heavy=3 up_heavy=3 vlowstep=10 vhighstep=3 max_mg_cycles=100 piterations=375
precond=on aug_lagr=off visc_smooth_method=3 check_continuity_convergence=off check_pressure_convergence=off
"""
SHELL = "nproc_surf=12 radius_inner=0.55 radius_outer=1.0 num_mat=4 visc0=1,1,1,1 num_perturbations=1\n"
STOKES = """stokes_flow_only=on rayleigh=1 tic_method=90 perturbl=8 perturbm=0 perturbmag=1
TDEPV=off toptbcval=0 bottbcval=0 self_gravitation=on use_cbf_topo=on output_ll_max=8 output_optional=geoid
accuracy=1e-3 density=3300 density_above=0 density_below=8700 gravacc=9.8 radius=6370e3
"""
A6 = """rayleigh=76817.558 tic_method=3 perturbl=3 perturbm=2 perturbmag=0.01 finetunedt=0.75 accuracy=1e-2
TDEPV=on VISC_UPDATE=on rheol=1 viscE=9.21034,9.21034,9.21034,9.21034 viscT=0.5,0.5,0.5,0.5
minstep=10 maxstep=10 storage_spacing=1000 write_q_files=1
"""
FILES = "\ndatadir=out datafile=run copy_input_file=off cpu_limits_in_seconds=360000000\n"
# With more ranks than cores, a waiting rank must give up its core. The Citcom programs need 12.
PATIENT = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "16",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
# Runs one rank, and appends its peak memory to a file.
WATCH = """import os, sys
_, status, used = os.wait4(os.spawnvp(os.P_NOWAIT, sys.argv[2], sys.argv[2:]), 0)
print(used.ru_maxrss, file=open(sys.argv[1], "a"), flush=True)
sys.exit(os.waitstatus_to_exitcode(status))
"""
# A brief command compiles for a quick start, and its first call also pays for touching new memory.
AGAIN = """import sys, timeit, jax, jaxcitcom as jc
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", devices := int(sys.argv[1]))
model, solve = jc.load("input", devices=devices), jax.jit(lambda model: jc.solve(model).geoid)
model = jax.tree.map(jax.numpy.asarray, getattr(model, "flow", model))
print("again", min(timeit.repeat(lambda: jax.block_until_ready(solve(model)), number=1, repeat=4)))
"""
BRIEF_SECONDS = 20
REPEATS, REPEATED_BELOW_SECONDS = 3, 40
KILOBYTE = 1 if sys.platform == "darwin" else 1024
ROWS: list[dict[str, Any]] = []


def report(**row: Any) -> dict[str, Any]:
    ROWS.append(row)
    print(
        "  ".join(f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items()), flush=True
    )
    return row


def launch(command: list[Any], ranks: int, folder: Path, **environment: str) -> tuple[float, float, str]:
    """The seconds, the sum of the ranks' peak gigabytes, and all that they printed."""
    peaks = folder / "peaks"
    peaks.write_text("")
    binding = ["-bind-to", "core"] * (ranks <= len(allowed_cores()))
    launcher = [options.mpiexec, "-n", ranks, *binding] * (ranks > 1)
    command = [str(part) for part in (*launcher, sys.executable, "-S", "-c", WATCH, peaks, *command)]
    start = time.perf_counter()
    pipes: Any = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    done = subprocess.run(command, cwd=folder, env=os.environ | environment, errors="replace", **pipes)
    seconds = time.perf_counter() - start
    if not any((folder / "out").glob("run.*")) or re.search(r"error: |\bnan\b", done.stdout):
        raise SystemExit(f"A run has failed:\n{done.stdout[-2000:]}")
    return seconds, KILOBYTE * sum(map(int, peaks.read_text().split())) / 1e9, done.stdout


def fresh_output(folder: Path) -> Path:
    shutil.rmtree(folder / "out", ignore_errors=True)
    (folder / "out").mkdir()
    return folder / "out"


def median_run(
    command: list[Any], ranks: int, folder: Path, is_first: bool = False, **environment: str
) -> tuple[float, float, str]:
    """As `launch`, into an empty output folder. A brief command is repeated, and the median run counts.

    With `is_first`, every run starts with an empty cache.
    """
    runs: list[tuple[float, float, str]] = []
    while not runs or (len(runs) < REPEATS and runs[0][0] < REPEATED_BELOW_SECONDS):
        fresh_output(folder)
        if is_first:
            shutil.rmtree(folder / "cache", ignore_errors=True)
        runs.append(launch(command, ranks, folder, **environment))
    return sorted(runs)[len(runs) // 2]


def theirs(program: Path, folder: Path) -> dict[str, float]:
    """`solve` is the whole run less the program's own figure for its initialisation."""
    text = (folder / "input").read_text()
    counts = [re.findall(rf"nproc{axis}=(\d+)", f"nproc{axis}=1 {text}")[-1] for axis in ("_surf", *"xyz")]
    ranks = math.prod(map(int, counts))
    seconds, memory, printed = median_run([program, "input"], ranks, folder, False, **PATIENT)
    setup = re.search(r"Initialization complete after (\S+)", printed)
    return {"whole": seconds, "solve": seconds - float(setup[1] if setup else 0), "GB": memory}


def ours(folder: Path, *changes: str) -> dict[str, float]:
    """The command with an empty cache and then with a full one. `solve` is the time in compiled code."""
    out, caching = folder / "out", {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-m", "jaxcitcom", "run", "input", *(f"--set={own}" for own in changes)]
    found = {"first": median_run(command, options.ranks, folder, True, **caching)[0]}
    found["whole"], memory, _ = median_run(command, options.ranks, folder, False, **caching)
    summary = json.loads((out / "summary.json").read_text())
    if not summary.get("steps") and summary["seconds"]["solve"] < BRIEF_SECONDS:
        devices = summary["parts"] // summary["processes"]
        printed = launch(
            [sys.executable, "-c", AGAIN, devices], options.ranks, folder, OPENBLAS_NUM_THREADS="1"
        )[2]
        found["again"] = max(map(float, re.findall(r"again (\d+\.\d+)", printed)))
    return found | {"solve": summary["seconds"]["solve"], "GB": memory, "iterations": summary["iterations"]}


def compare(
    case: str, program: Path | None, folder: Path, judge: Callable[[Path], dict[str, float]], *changes: str
) -> None:
    """`judge` gives the figures of a folder of output."""
    peer = program and report(case=case, program="Citcom", **theirs(program, folder), **judge(folder / "out"))
    own = report(case=case, program="jaxcitcom", **ours(folder, *changes), **judge(folder / "out"))
    if peer:
        spans = own.get("model_time", 1) / peer.get("model_time", 1)
        seconds = own.get("again", own["solve"])
        commands = {"first_run": peer["whole"] / own["first"], "later_runs": peer["whole"] / own["whole"]}
        report(case=case, program="times as fast", **commands, compiled=spans * peer["solve"] / seconds)


def write_shell(folder: Path, physics: str, lateral: int, radial: int) -> None:
    """The counts are of CitcomS's elements."""
    levels = min((count & -count).bit_length() - 1 for count in (lateral, radial))
    units = lateral >> levels - 1, radial >> levels - 1
    mesh = f"nodex={lateral + 1} nodey={lateral + 1} nodez={radial + 1} perturblayer={radial // 2 + 1}\n"
    mesh += f"levels={levels} mgunitx={units[0]} mgunity={units[0]} mgunitz={units[1]}\n"
    (folder / "input").write_text(SHELL + physics + mesh + TUNING + FILES)


def geoid_error(folder: Path) -> Callable[[Path], dict[str, float]]:
    exact = np.asarray(jc.solve_radial(jc.load(folder / "input").flow).geoid.cos)
    degree, order = np.unravel_index(np.abs(exact).argmax(), exact.shape)

    def judge(out: Path) -> dict[str, float]:
        found = np.loadtxt(out / "run.geoid.0.0", skiprows=1)[degree * (degree + 1) // 2 + order, 2]
        return {"error_percent": 100 * abs(found / exact[degree, order] - 1)}

    return judge


def stokes(folder: Path) -> None:
    write_shell(folder, STOKES, 8, 8)
    judge = geoid_error(folder)
    for lateral, radial in ((10, 8), (16, 16), (32, 32)):
        write_shell(folder, STOKES, lateral, radial)
        compare(f"stokes {lateral}", options.citcoms if lateral == radial else None, folder, judge)
    figure = Figure((6.5, 4.5), layout="constrained")
    ax = figure.add_subplot(xscale="log", yscale="log", xlabel="Seconds", ylabel="Error of the geoid (%)")
    for program, key, style, label in (
        ("Citcom", "solve", "ks-", "CitcomS"),
        ("jaxcitcom", "again", "C0o-", "jaxcitcom, compiled"),
        ("jaxcitcom", "whole", "C0o--", "whole command, later runs"),
        ("jaxcitcom", "first", "C0o:", "whole command, first run"),
    ):
        rows = [row for row in ROWS if row["case"].startswith("stokes ") and row.get("program") == program]
        ax.plot([row[key] for row in rows], [row["error_percent"] for row in rows], style, label=label)
    ax.legend()
    figure.savefig("output/speed.png", dpi=150)


def model_time(out: Path) -> dict[str, float]:
    last = np.loadtxt(out / "run.time", ndmin=2)[-1]
    return {"steps": int(last[0]), "model_time": last[1]}


def convection(folder: Path) -> None:
    """CitcomS's step can never exceed its first, which diffusion limits. Ours is left to grow."""
    write_shell(folder, A6, 32, 32)
    compare("convection", options.citcoms, folder, model_time, "time.courant=2", "minstep=20", "maxstep=20")


def loading_error(folder: Path) -> Callable[[Path], dict[str, float]]:
    """Against the radial twin for one harmonic. Else nothing is exact, and we halve our own elements.

    CitcomSVE takes one step more than it is asked for. That counts in its model time, and not in its error.
    """
    text, model = (folder / "input").read_text(), jc.load(folder / "input")

    def given(key: str) -> int:
        return int(re.findall(rf"\b{key}=(\d+)", text)[-1])

    def uplift(out: Path) -> np.ndarray:
        """The coefficients from degree 2 on."""
        return np.loadtxt(out / f"run.tps_sharm.{model.step_count - 1}", skiprows=5)[:, 2:]

    def love(out: Path) -> np.ndarray:
        return np.loadtxt(out / "run.Love_numbers")[model.step_count - 1, 2]

    if given("Heaviside") == 1:
        harmonic = given("perturbl"), given("perturbm")
        read, exact = love, jc.measure_love_numbers(model, jc.solve_radial(model), *harmonic).h[-1]
    else:
        finer = [f"--set={key}={2 * given(key)}" for key in ("mgunitx", "mgunity")]
        finer += [f"--set={key}={2 * given(key) - 1}" for key in ("nodex", "nodey") if f"{key}=" in text]
        out = fresh_output(folder)
        launch([sys.executable, "-m", "jaxcitcom", "run", "input", *finer], options.ranks, folder)
        read, exact = uplift, uplift(out)

    def judge(out: Path) -> dict[str, float]:
        error = 100 * np.linalg.norm(read(out) - exact) / np.linalg.norm(exact)
        return {
            "model_time": len(np.loadtxt(out / "run.time_dep", skiprows=1, ndmin=2)),
            "error_percent": error,
        }

    return judge


def loading(folder: Path) -> None:
    shutil.copytree(Path(__file__).with_name("citcomsve"), folder, dirs_exist_ok=True)
    subprocess.run([sys.executable, "make_data.py", "--offline"], cwd=folder, check=True, capture_output=True)
    (folder / "data/stages.ice").write_text("2 1\n-1.5 4\n-0.5 2\n0 0\n")
    changes = """
compressible=0 1Dmodel_datafile="data/model.uniform_vm5a" radius=6370e3 density=4604.4 density_below=10005.4
gravacc=9.8 polar_wander_kf=1.1166 radius_inner=0.54717425
rr=0.54717425,0.81632653,0.89481947,0.93720565,0.96546311,0.98430141,1.0
mgunitx=4 mgunity=4 nodex=17 nodey=17 nodez=17 ll_max=16 output_ll_max=16 storage_spacing_surface=1 num_mat=5
iteration_tolerance=3e-3 remove_rigid_rotation=on remove_angular_momentum=on update_K_steps=100000
rayleigh=1 TDEPV=off num_perturbations=1 perturbmag=0 perturbl=2 perturbm=0 perturblayer=17 radius_outer=1.0
"""
    (folder / "input").write_text((folder / "gia_3d").read_text() + changes + TUNING + FILES)
    compare("loading", options.citcomsve, folder, loading_error(folder))


def any_input(path: Path, folder: Path) -> None:
    shutil.copytree(path.parent, folder, copy_function=shutil.copyfile, dirs_exist_ok=True)
    folder.chmod(0o700)
    (folder / "input").write_text(path.read_text() + FILES)
    model = jc.load(folder / "input")
    if isinstance(model, jc.LoadingModel):
        return compare(path.parent.name, options.citcomsve, folder, loading_error(folder))
    is_radial = model.flow.sheets and not model.laws
    peer = options.citcoms if model.mesh.is_global else options.citcoms_regional
    compare(path.parent.name, peer, folder, geoid_error(folder) if is_radial else model_time)


def least_seconds(function: Callable[..., Any], *arguments: Any, repeat: int = 3) -> float:
    compiled = jax.jit(function).lower(*arguments).compile()
    return min(timeit.repeat(lambda: jax.block_until_ready(compiled(*arguments)), number=1, repeat=repeat))


def sheet_model(elements: int) -> jc.FlowModel:
    mesh = jc.SphericalShell(elements, jc.radial_grid(zhong2008.INNER_RADIUS, 1.0, elements))
    sheet = zhong2008.SheetCase(lid=False, degree=8, depth=0.5).sheet()
    return jc.FlowModel(mesh, 1.0, sheets=[sheet], planet=zhong2008.PLANET, max_degree=8)


def size(_: Path) -> None:
    """To 1e-6, in this process. Its peak only rises, so each mesh's is its own if this case comes first."""
    for elements in (8, 16, 32):
        model = jax.device_put(sheet_model(elements))
        seconds, unknowns = least_seconds(jc.solve, model, repeat=2 - elements // 32), model.mesh.unknowns
        peak = KILOBYTE * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        each = {"microseconds_each": 1e6 * seconds / unknowns, "bytes_each": peak / unknowns}
        report(case="size", unknowns=unknowns, seconds=seconds, **each)


def operator(_: Path) -> None:
    """The arithmetic is that of the lateral products. The traffic is the least: each table and field once."""
    mesh, turns = sheet_model(16).mesh, 10
    elements = np.prod(mesh.element_shape)
    for dtype in (np.float64, np.float32):
        level, radial = jax.tree.map(
            lambda x, to=dtype: x.astype(to) if x.dtype == float else x, (mesh.fine, mesh.radial)
        )
        own, velocity = (
            StokesOperator(level, radial, mesh.weights.astype(dtype)),
            jnp.ones(mesh.velocity_shape, dtype),
        )
        square, long = jnp.ones((2048, 2048), dtype), jnp.ones(2**25, dtype)

        def repeated(step: Callable[..., Any], *arguments: Any) -> float:
            def loop(x: Any, *others: Any) -> Any:
                return jax.lax.fori_loop(0, turns, lambda _, x: step(x, *others), x)

            return least_seconds(loop, *arguments) / turns

        seconds = repeated(lambda u, own: own.viscous(u), velocity, own)
        peak = 2 * 2048**3 / repeated(lambda a, b: a @ b / 2048, square, square)
        bandwidth = 3 * long.nbytes / repeated(jnp.add, long, long)
        flops = 2 * 2 * 3 * elements * (27 * 27 + 18 * 27 + 9 * 9)
        moved = 2 * velocity.nbytes + sum(table.nbytes for table in jax.tree.leaves(own))
        shares = {
            "percent_of_peak": 100 * flops / seconds / peak,
            "percent_of_bandwidth": 100 * moved / seconds / bandwidth,
        }
        machine = {"peak_GFlops": peak / 1e9, "bandwidth_GBs": bandwidth / 1e9}
        report(
            case=f"operator {dtype.__name__}",
            million_a_second=mesh.unknowns / seconds / 1e6,
            **machine,
            **shares,
        )


def gradient(_: Path) -> None:
    case = citcomsve_cases.CASES["inc_load_l2m0_16"]._replace(steps=100)
    for field, model in (("geoid", sheet_model(8)), ("uplift", case.model(case.elements))):

        def misfit(log_factor: jax.Array, model: Any, field: str = field) -> jax.Array:
            return jnp.sum(getattr(jc.solve(model.scale_viscosity(jnp.exp(log_factor))), field).cos ** 2)

        arguments, repeat = (
            jax.device_put((jnp.zeros(model.mesh.element_shape), model)),
            1 + 2 * (field == "geoid"),
        )
        forward, both = (
            least_seconds(own, *arguments, repeat=repeat) for own in (misfit, jax.value_and_grad(misfit))
        )
        report(case=f"gradient of {field}", forward_runs=both / forward)


def program(name: str) -> Path:
    if (found := shutil.which(name)) is None:
        raise argparse.ArgumentTypeError(f"there is no program {name!r}")
    return Path(found).absolute()


CASES = {case.__name__: case for case in (stokes, loading, convection, size, operator, gradient)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=["stokes"])
    parser.add_argument("--citcoms", type=program, help="CitcomS's program for the whole shell")
    parser.add_argument("--citcoms-regional", type=program, help="CitcomS's program for a region")
    parser.add_argument("--citcomsve", type=program, help="CitcomSVE's program")
    parser.add_argument(
        "--mpiexec", default=shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    )
    parser.add_argument("--ranks", type=int, default=1, help="our MPI ranks; by default, the plain command")
    options = parser.parse_args()
    if unknown := {name for name in options.cases if name not in CASES and not Path(name).is_file()}:
        parser.error(f"there is no case {min(unknown)!r}: choose from {', '.join(CASES)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)
    Path("output").mkdir(exist_ok=True)
    for name in options.cases:
        with tempfile.TemporaryDirectory() as scratch:
            CASES.get(name, functools.partial(any_input, Path(name)))(Path(scratch))
        Path("output/speed.json").write_text(json.dumps(ROWS, indent=1, default=float) + "\n")
