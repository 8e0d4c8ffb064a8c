"""Meshes that adapt to a solution: refinement, error estimates, and the loop of both."""
