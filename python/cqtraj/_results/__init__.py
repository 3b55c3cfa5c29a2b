"""What runs return, and the files that hold it."""
