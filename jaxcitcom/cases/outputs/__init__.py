"""The figures and tables that a case can ask for."""
