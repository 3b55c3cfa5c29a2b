"""The command line, and the run files that it reads."""
