"""The call of the user's function at the points of a batch, and the checks of what it returns.

`BatchDensity` wraps plain or traced arrays into the arguments `u`, `v` and `w` of
`forms/arguments`. The compiler and autograd both see the user's function through it, as a function
of a list of arrays.
"""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from autograd.tracer import isbox

from gfe_geom.autodiff.levels import new_trace
from gfe_geom.autodiff.outer import is_outer_box, unpacked
from gfe_geom.autodiff.tape import unbox
from gfe_geom.forms.arguments import coefficients
from gfe_geom.forms.arguments.factors import FactorField, value_and_gradient
from gfe_geom.forms.arguments.fields import Context, Field, Origins
from gfe_geom.forms.arguments.guards import Guard, guarded_copy, inert_box
from gfe_geom.forms.arguments.pushforward import in_user_coordinates
from gfe_geom.forms.pointwise.local import PointValues
from gfe_geom.forms.pointwise.term import Term
from gfe_geom.runtime.aliases import Array, Traced
from gfe_geom.runtime.threads import tracing
from gfe_geom.spaces.factor_view import sub_target
from gfe_geom.spaces.nodes.batches import Batch

# The relative error of f(−2 v) = −2 f(v) above which a residual is not linear. Doubling is exact in
# floating point, so a linear one meets this even where its terms cancel.
_LINEARITY_TOLERANCE = 1e-10
# The finding that a function fails on autograd's boxes, as one in plain NumPy does.
_NEEDS_NUMBERS = "needs numbers"


def _unchanged(value: Any) -> Any:
    return value


class _WatchedBatch:
    """A proxy of a batch that records whether data of its points, such as ``w.x``, were `used`."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.used = False
        # These do not make a trace depend on the batch.
        self.shape = batch.shape
        self.directions = batch.directions
        self.placement = batch.placement

    def __getattr__(self, name: str) -> Any:
        self.used = True
        return getattr(self.batch, name)


class BatchDensity:
    """The function of one term on one batch, as a function of arrays.

    Attributes
    ----------
    inputs : list of arrays
        The value ``(*shape, G, L)`` and gradient ``(*shape, d, G, L)`` of `u` at each `Site` in
        turn. For a residual in time and a `kinetic` energy, ``u.dot`` at each site follows.
    field_count : int
        How many of the `inputs` are values and gradients: twice the number of sites.
    is_differentiable : bool
        Whether the function is meant to be written for autograd.
    """

    is_differentiable = True

    def __init__(self, term: Term, values: PointValues, *, kinetic: bool = False) -> None:
        self.term = term
        self.values = values
        self.batch = values.batch
        self.inputs: list[Array] = []
        for geometry, field in zip(values.geometries, values.fields(), strict=True):
            self.inputs += value_and_gradient(geometry, field)
        self.field_count = len(self.inputs)
        if values.rates is not None and (kinetic or not term.is_energy):
            for geometry, rate in zip(values.geometries, values.rates, strict=True):
                self.inputs.append(value_and_gradient(geometry, rate)[0])
        self._watched: Any = _WatchedBatch(self.batch)
        self._coefficients: dict[str, Any] = {}

    @property
    def used_points(self) -> bool:
        """Whether the function has read anything that varies with the point, besides u and v."""
        given = self.term.coefficients
        return self._watched.used or not all(
            coefficients.is_constant(given[name]) for name in self._coefficients
        )

    def zero_tests(self) -> list[Array]:
        """Return the `tests` of a call for v = 0."""
        return [np.zeros(array.shape) for array in self.inputs[: self.field_count]]

    @property
    def coefficients_read(self) -> list[str]:
        """The names of the coefficients that the function has read."""
        return list(self._coefficients)

    def __call__(
        self,
        inputs: list[Traced],
        tests: list[Traced] | None = None,
        *,
        of_field: Guard = _unchanged,
        of_data: Guard = _unchanged,
    ) -> Traced:
        """Return the integrand ``(G, L)``, without the term's weight or dx.

        `inputs` is laid out like the attribute of that name. A residual also takes `tests`, the
        value and gradient of each factor of `v`. `of_field` may change each array that depends on
        those before the function sees it, and `of_data` each other one.

        Plain inputs go into inert boxes, so that the function does what it does when it is
        differentiated: see `guards.py`. One that fails on boxes gets guarded copies from then on.
        """

        def call(guard: Guard) -> Traced:
            return self._call(
                inputs,
                tests,
                lambda array: guard(of_field(array)),
                lambda value: guarded_copy(of_data(value)),
            )

        findings = self.term.findings(self.values.space)
        if isbox(inputs[0]) or not self.is_differentiable or _NEEDS_NUMBERS in findings:
            return self._checked(call(guarded_copy))
        with suppress(Exception), tracing, new_trace() as level:
            result, _ = unbox(call(partial(inert_box, level)), level)
            return self._checked(result)
        result = self._checked(call(guarded_copy))
        findings.add(_NEEDS_NUMBERS)
        return result

    def _call(
        self, inputs: list[Traced], tests: list[Traced] | None, for_field: Guard, for_data: Guard
    ) -> Any:
        """Return the user's result, for arguments whose arrays have passed these two guards."""
        space = self.values.space
        target, flat = sub_target(space.target, self.term.factor)
        seen = range(len(space.factors))[flat]  # all factors, unless the term lies `on_factor`
        all_sites = enumerate(zip(space.sites(self.batch), self._raw_factors(inputs), strict=True))
        raw_u = {a: field for a, (site, field) in all_sites if site.number in seen}
        geometries = target.factors * len(self.batch.ends)
        u = list(map(in_user_coordinates, geometries, raw_u.values()))
        origins = Origins()
        fields = [Field(target, u, for_field, origins)]
        if tests is not None:
            raw_v = [
                FactorField(base.geometry, *tests[2 * a : 2 * a + 2], along=base, rule=base.rule)
                for a, base in raw_u.items()
            ]
            v = list(map(in_user_coordinates, geometries, raw_v, u))
            fields.append(Field(target, v, for_field, origins))
        given = self.term.coefficients
        w = Context(self._watched, fields[0], given, self._look_up, origins, for_data)
        result = unpacked(self.term.function(*fields, w))
        return np.asarray(result) if isinstance(result, np.ndarray) else result

    def _raw_factors(self, inputs: list[Traced]) -> list[FactorField]:
        """Return `u` at each site, in the coordinates in which it is differentiated."""
        values = self.values
        space = values.space
        # The flux of a residual is a derivative in v, so it takes one derivative less in u.
        derivatives = values.order if self.term.is_energy else values.order - 1
        sites = space.sites(self.batch)
        rates = inputs[self.field_count :] or [None] * len(sites)
        return [
            FactorField(
                values.geometries[a],
                *inputs[2 * a : 2 * a + 2],
                dot=rates[a],
                derivatives=derivatives,
                rule=factor.rule,
                at_nodes=batch.lumped and factor.layout is space.numbering.layouts[0],
            )
            for a, (_, factor, batch) in enumerate(sites)
        ]

    def _look_up(self, name: str) -> Any:
        """Return a coefficient at the points of the batch, and note that it was read."""
        if name not in self._coefficients:
            cached = self.term.cached.setdefault(self.batch, {})
            self._coefficients[name] = coefficients.look_up(
                name, self.term.coefficients, self.values.space.grid, self.batch, cached
            )
        return self._coefficients[name]

    def _checked(self, result: Traced) -> Traced:
        """Return the function's `result` as one real number for each point, or raise."""
        name = self.term.name
        if type(result) in (int, float):
            return np.full(self.batch.shape, float(result))
        if is_outer_box(result) and result.shape == ():
            return result + np.zeros(self.batch.shape)
        is_array = isinstance(result, np.ndarray | np.number) or (
            isbox(result) and hasattr(result, "dtype")
        )
        if not is_array or result.dtype.kind not in "biuf":
            found = getattr(result, "dtype", type(result).__name__)
            raise TypeError(f"The {name} must return an array of real numbers, not {found}.")
        if result.shape != self.batch.shape:
            raise ValueError(
                f"The {name} returned the shape {result.shape}, but must return one number for "
                f"each point, {self.batch.shape}. Sum over the components, which are the leading "
                "axes, and over nothing else."
            )
        return result

    def require_linear(self) -> None:
        """Raise unless a residual is linear in `v`, as far as random test functions show."""
        random = np.random.default_rng(0)
        zeros = self.zero_tests()
        tests = [random.normal(size=zero.shape) for zero in zeros]
        require_zero(self.term, self(self.inputs, zeros))
        # Each value and gradient is also tried alone, since their terms may differ by many powers
        # of ten.
        alone = [[*zeros[:i], test, *zeros[i + 1 :]] for i, test in enumerate(tests)]
        for v in [*alone, tests]:
            once = self(self.inputs, v)
            scaled = self(self.inputs, [-2 * part for part in v])
            if np.abs(scaled + 2 * once).max() > _LINEARITY_TOLERANCE * np.abs(once).max():
                raise _not_linear(self.term, "It does not scale with v")


def require_zero(term: Term, integrand: Array) -> None:
    """Raise unless `integrand`, the value of a residual's function for v = 0, vanishes."""
    if (np.abs(integrand) > 0).any():
        raise _not_linear(term, "It is not zero for v = 0")


def _not_linear(term: Term, reason: str) -> ValueError:
    return ValueError(
        f"The {term.name} is not linear in v. {reason}: each of its terms must hold v, or "
        "a derivative of v, exactly once."
    )
