"""Runs a case: its output folder, time loop, checkpoints and summary."""
