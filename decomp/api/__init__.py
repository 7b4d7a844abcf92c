"""The library's face: one function a verb."""
