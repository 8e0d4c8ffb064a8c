"""Count the factorisations of the hinged roof's path through both limit points."""

import sys
from collections import Counter
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import Any
from unittest.mock import patch

sys.path.insert(0, str(Path(__file__).parents[1]))

from gfe_geom.linear.fronts import Fronts
from gfe_geom.linear.plan import Plan
from gfe_geom.models import DirectorShell
from validation.shells import hinged_roof

MOST = 150
KINDS = (Plan, "cholesky"), (Plan, "lu"), (Fronts, "negative_eigenvalues")


def main() -> None:
    with ExitStack() as stack:
        spies: dict[str, Any] = {
            name: stack.enter_context(
                patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))
            )
            for owner, name in KINDS
        }
        limits = (point.load for point, _ in hinged_roof(DirectorShell, 8) if point.kind == "limit")
        loads = [round(load) for load in islice(limits, 2)]
    counts = Counter({name: spy.call_count for name, spy in spies.items()})
    print(f"Limit loads {loads}: {counts.total()} factorisations, {dict(counts)}")
    if counts.total() > MOST:
        sys.exit(f"That is more than {MOST}.")


if __name__ == "__main__":
    main()
