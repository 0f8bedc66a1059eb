"""The tables of a TOML case that several kinds of case share, and the checks of their keys."""
