"""Trees, problems, and their compilation to node programs."""
