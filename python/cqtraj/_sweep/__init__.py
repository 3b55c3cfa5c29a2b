"""Runs over a grid of parameters and starting values."""
