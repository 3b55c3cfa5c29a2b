"""The choices that a caller left open: the method and the edges of bins."""
