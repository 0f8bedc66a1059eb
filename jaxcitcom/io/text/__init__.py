"""Decodes text files as people save them, and splits them into rows and named columns."""
