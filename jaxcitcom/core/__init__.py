"""What every model is, and the loop that steps any model through time."""
