"""The problem library and the case studies, written against decomp's public names."""
