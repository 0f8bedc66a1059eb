"""Compiled programs on disk, so that a later run neither traces nor compiles."""
