"""Outputs: named maps from the unknown and the inputs to a few numbers."""
