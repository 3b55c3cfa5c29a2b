"""Deterministic solutions of master equations. They use none of cqtraj, so that they cannot share its mistakes."""
