"""Thermal and thermochemical convection."""
