"""Placing a model on a mesh: from what a file keeps to the arrays that answer there."""
