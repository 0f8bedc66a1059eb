"""The cases that describe a model: flow, loading, convection, coupled, and Citcom's inputs."""
