"""The refusal of what a model cannot do across ranks."""

from gfe_geom.functions.classes import GFEFunction, state_of


def require_whole(u: GFEFunction, who: str, *advice: str) -> None:
    """Raise unless `u` is a function on a space without ``comm=``."""
    state_of(u).space.team.refuse(who, *advice)
