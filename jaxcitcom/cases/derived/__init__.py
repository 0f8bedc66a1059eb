"""The cases that are built on another case's model: inversions and kernels."""
