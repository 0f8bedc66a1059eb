"""What messages tell a user whose MPI packages are missing or do not fit."""

INSTALL_ADVICE = (
    'pip install mpi4py nanobind "setuptools>=82" wheel (and mpich, if there is no MPI), '
    "then pip install --no-build-isolation mpi4jax"
)
"""The commands that install the MPI packages, as error messages give them."""
TESTED_VERSIONS = '"jax>=0.10,<0.13" and "mpi4jax>=0.9,<0.10"'
"""The versions of JAX and mpi4jax with which MPI has been tested, as error messages give them."""
