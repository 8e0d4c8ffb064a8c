"""Physical models, one to a file."""

from gfe_geom.models.harmonic import Harmonic

__all__ = ["Harmonic"]
