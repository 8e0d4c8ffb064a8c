"""Physical models, one to a file."""

from gfe_geom.models.cosserat_rod import CosseratRod
from gfe_geom.models.cosserat_shell import CosseratShell
from gfe_geom.models.cosserat_solid import CosseratSolid
from gfe_geom.models.director_shell import DirectorShell
from gfe_geom.models.harmonic import Harmonic
from gfe_geom.models.micromagnetics import Micromagnetics
from gfe_geom.models.oseen_frank import OseenFrank
from gfe_geom.models.smoothing import Smoothing

__all__ = [
    "CosseratRod",
    "CosseratShell",
    "CosseratSolid",
    "DirectorShell",
    "Harmonic",
    "Micromagnetics",
    "OseenFrank",
    "Smoothing",
]
