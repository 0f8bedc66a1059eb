"""Writers of results: NetCDF, VTKHDF and CSV."""
