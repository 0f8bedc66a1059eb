"""Small CitcomS inputs, with all the files that they can name."""

import numpy as np

BOX = """# A regional box
nodex=9 nodey=5 nodez=9 nprocx=2 nprocy=1 nprocz=2
theta_min=1.0708 theta_max=2.0708 fi_min=3 fi_max=3.5
rayleigh=1e5
num_perturbations=1 perturbl=1 perturbm=0 perturblayer=5 perturbmag=0.05
num_mat=4
TDEPV=off
maxstep=4 storage_spacing=2
datadir=out datafile=run
vel_bound_file=velocity temp_bound_file=top lith_age_file=age mat_file=mat start_age=1.5
refstate_file=state tracer_file=tracers coor_file=coordinates
"""
SHELL = ["nproc_surf=12", "nodex=5", "nprocx=1", "perturbl=3", "perturbm=2"]
COLATITUDE, LONGITUDE, RADII = np.linspace(1.0708, 2.0708, 9), np.linspace(3, 3.5, 5), np.linspace(0.55, 1, 9)
FILED = ["topvbc=1", "file_vbcs=1", "file_tbcs=1", "lith_age=1", "lith_age_time=1", "lith_age_depth=0.06"]
FILED += ["mat_control=1", "tracer=on", "tracer_flavors=2", "tracer_ic_method=1", "reference_state=0"]


def rows(*columns):
    table = np.column_stack([np.ravel(column) for column in np.broadcast_arrays(*columns)])
    return "".join(" ".join(f"{value:.8g}" for value in row) + "\n" for row in table)


def write(folder, text=BOX):
    """Returns the input's path. Each file of an age holds that age, beside a function of place."""
    files = {"input": text, "state": rows(2 - RADII, 1.0, RADII, 1.0, 0, 0, 0)}
    files["tracers"] = "3 4\n1.2 3.1 0.6 1\n1.5 3.4 0.9 0\n2.0 3.3 0.7 1\n"
    blocks = enumerate((COLATITUDE, LONGITUDE, RADII**2), 1)
    files["coordinates"] = "".join(f"nsd= {n}\n" + rows(np.arange(len(x)) + 1, x) for n, x in blocks)
    for age in range(3):
        files[f"velocity{age}"] = rows(age + COLATITUDE, LONGITUDE[:, None])
        files[f"top{age}"] = rows(0.1 * age + 0 * COLATITUDE + 0.01 * LONGITUDE[:, None])
        files[f"age{age}"] = rows(1000 * (age + COLATITUDE) + 0 * LONGITUDE[:, None])
        files[f"mat{age}.0"] = rows(np.arange(256) + 1, 1, 1 + age + np.arange(256) // 8 % 8)
    for name, content in files.items():
        (folder / name).write_text(content)
    return folder / "input"
