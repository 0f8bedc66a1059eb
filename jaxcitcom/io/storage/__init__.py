"""Writes files and checkpoints safely: whole or not at all, from any number of ranks."""
