"""The input and output files of CitcomS."""
