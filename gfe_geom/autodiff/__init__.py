"""Derivatives by autograd: one trace for many backward passes."""
