"""Minimisation, Newton's method, steps in time and load, and their linear algebra."""
