"""Sums over ranks, with their transposes, for three back ends: serial, MPI and JAX devices."""

from jaxcitcom.parallel.communicator import Communicator, Local, local_field, local_mask
from jaxcitcom.parallel.halo import Halo, HaloPlan
from jaxcitcom.parallel.launch import Devices, choose_communicator

__all__ = [
    "Communicator",
    "Devices",
    "Halo",
    "HaloPlan",
    "Local",
    "choose_communicator",
    "local_field",
    "local_mask",
]
