"""Ensembles: every way of running comes down to running a range of indices, then merging."""
