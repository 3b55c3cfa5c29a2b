"""Descriptions of models and states: checked, immutable, and converted for the core."""
