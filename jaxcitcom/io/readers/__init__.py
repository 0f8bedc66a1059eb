"""Readers of the data files that geophysicists use. Each returns SI units."""
