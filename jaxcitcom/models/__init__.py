"""The kinds of model. Each class says how its kind is solved, judged, coupled, perturbed and stored."""
