"""The user's function at the points of a batch, and its derivatives by autograd."""

from functools import cache

import numpy as np
from autograd.tracer import getval

from gfe_geom.autodiff.tape import Tape
from gfe_geom.exceptions import REJECTED
from gfe_geom.forms import coefficients
from gfe_geom.forms.contraction import add_pulled
from gfe_geom.forms.fields import Context, Field, Leaf, as_leaves
from gfe_geom.forms.local import Local, Term
from gfe_geom.runtime.aliases import Array, Traced
from gfe_geom.runtime.threads import tracing

_NO_BEND = np.empty((0, 0, 0, 0, 0))


class Density:
    """One term on one batch.

    Its `inputs` are the value and gradient of each factor in turn, and then any rates.
    """

    def __init__(self, term: Term, local: Local) -> None:
        self.term, self.local, self.batch = term, local, local.batch
        self.geometries = local.target.leaves
        pairs = zip(self.geometries, local.jets, strict=True)
        self.inputs = [leaf for geometry, jet in pairs for leaf in as_leaves(geometry, jet.field)]
        self.count = len(self.inputs)
        for geometry, rate in zip(self.geometries, local.rates or [], strict=False):
            self.inputs += [] if term.is_energy else as_leaves(geometry, rate)[:1]
        self.look_up = cache(
            lambda name, batch=self.batch: coefficients.evaluate(
                name, term.coefficients[name], batch
            )
        )

    def __call__(self, inputs: list[Traced], tests: list[Traced] | None = None) -> Traced:
        """The integrand ``(G, L)``; `tests` are the value and gradient of each factor of v."""
        term, target = self.term, self.local.target
        derivatives = self.local.order - (not term.is_energy)
        rates = inputs[self.count :] or [None] * len(self.geometries)
        leaves = [
            Leaf(geometry, inputs[2 * a], inputs[2 * a + 1], dot=rates[a], derivatives=derivatives)
            for a, geometry in enumerate(self.geometries)
        ]
        fields = [Field(target, leaves)]
        if tests is not None:
            pairs = enumerate(leaves)
            fields.append(
                Field(
                    target, [Leaf(u.geometry, *tests[2 * a : 2 * a + 2], along=u) for a, u in pairs]
                )
            )
        result = term.function(
            *fields, Context(self.batch, target, leaves, term.coefficients, self.look_up)
        )
        return self._checked(result)

    def _checked(self, result: Traced) -> Traced:
        plain, name = getval(result), self.term.name
        if type(plain) in (int, float):
            return np.full(self.batch.shape, float(plain))
        if not isinstance(plain, np.ndarray | np.number) or plain.dtype.kind not in "biuf":
            found = getattr(plain, "dtype", type(plain).__name__)
            raise TypeError(f"The {name} must return an array of real numbers, not {found}.")
        if plain.shape != self.batch.shape:
            raise ValueError(
                f"The {name} returned the shape {plain.shape}, but must return one number for each "
                f"point, {self.batch.shape}. Sum over the components, which are the leading axes, "
                "and over nothing else."
            )
        return result

    def _flux(self, inputs: list[Traced], dx: Array) -> list[Traced]:
        """The coefficients of the value and gradient of each factor of v, then the integrand."""
        if self.term.is_energy:
            tape = Tape(lambda y: [self(y)], inputs)
        else:
            zeros = [np.zeros(leaf.shape) for leaf in self.inputs[: self.count]]
            tape = Tape(lambda tests: [self(inputs, tests)], zeros)
            if (np.abs(getval(tape.outputs[0])) > 0).any():
                raise self._not_linear("It is not zero for v = 0")
        return [*tape.pull([dx]), getval(tape.outputs[0])]

    def _not_linear(self, reason: str) -> ValueError:
        return ValueError(
            f"The {self.term.name} is not linear in v. {reason}: each of its terms must hold v, or "
            "a derivative of v, exactly once."
        )

    def _add(self, out: Array, row: int, a: int, parts: list[Array | None]) -> None:
        """Add the coefficients of factor a's value and gradient to a row of `out`, in its chart."""
        jet, size = self.local.jets[a], self.geometries[a].size
        value, grad = (
            np.empty((0, 0, 0, 0))
            if part is None
            else np.require(part, float, ["C", "W"]).reshape(size, -1, *self.batch.shape)
            for part in parts[2 * a : 2 * a + 2]
        )
        rows = out.reshape(len(out), -1, *out.shape[-3:])
        add_pulled(rows, row, jet.frame, _NO_BEND if jet.bend is None else jet.bend, value, grad)

    def add(self, dx: Array) -> None:
        """Add this term, with the weights `dx`, to the sums of its `Local`."""
        local = self.local
        if local.order == 2:
            tape = Tape(lambda inputs: self._flux(inputs, dx), self.inputs)
            flux = tape.outputs
        else:
            with tracing:
                flux = self._flux(self.inputs, dx) if local.order else [self(self.inputs)]
        local.density += flux[-1] * dx
        for a, total in enumerate(local.flux):
            self._add(total, 0, a, flux)
            if local.order == 2:
                local.jets[a].add_chart_second(self._as_field(a, flux), local.hessian_block(a, a))
                self._add_rows(a, tape)

    def _as_field(self, a: int, parts: list[Array | None]) -> Array:
        """The inverse of `as_leaves`."""
        field = np.zeros(self.local.jets[a].field.shape)
        views = field[:, 0].transpose(1, 0, 2), field[:, 1:].transpose(2, 1, 0, 3)
        for view, part in zip(views, parts[2 * a : 2 * a + 2], strict=True):
            if part is not None:
                view[...] = part.reshape(view.shape)
        return field

    def _seeds(self, a: int, k: int, direction: int, tape: Tape) -> list[Array | None]:
        """How factor a's value and gradient change with one coordinate of y."""
        jet, seeds = self.local.jets[a], list[Array | None]([None] * (self.count + 1))
        value, grad = self.inputs[2 * a : 2 * a + 2]
        frame = jet.frame[:, direction].swapaxes(0, 1)
        if k == 0 and tape.depends(2 * a):
            seeds[2 * a] = np.ascontiguousarray(frame).reshape(value.shape)
        if k == 0 and tape.depends(2 * a + 1) and jet.bend is not None:
            bend = jet.bend[:, :, direction].transpose(2, 1, 0, 3)
            seeds[2 * a + 1] = np.ascontiguousarray(bend).reshape(grad.shape)
        if k > 0 and tape.depends(2 * a + 1):
            seed = np.zeros(grad.shape)
            seed[..., k - 1, :, :] = frame.reshape(value.shape)
            seeds[2 * a + 1] = seed
        return seeds

    def _add_rows(self, a: int, tape: Tape) -> None:
        """One backward pass for each coordinate of y gives a row of the flux's derivative."""
        local = self.local
        for row, (k, direction) in enumerate(np.ndindex(local.flux[a].shape[1:3])):
            parts = tape.pull(self._seeds(a, k, direction, tape))
            for b in range(len(local.jets)):
                if parts[2 * b] is not None or parts[2 * b + 1] is not None:
                    self._add(local.hessian_block(a, b), row, b, parts)
            for b, part in enumerate(parts[self.count :]):
                if part is not None:
                    packed = part.reshape(-1, *self.batch.shape)
                    local.rate_block(a, b)[:, k, direction] += packed.swapaxes(0, 1)

    def verify(self) -> None:
        """Raise a clear error if the function is not linear in v, or autograd cannot follow it."""
        if self.term.is_energy:
            self(self.inputs)
        else:
            self._verify_linear()
        try:
            Tape(lambda inputs: self._flux(inputs, np.ones(self.batch.shape)), self.inputs)
        except REJECTED:
            raise
        except Exception as error:
            raise TypeError(
                f"autograd cannot differentiate the {self.term.name} ({error}). Write it with "
                "`import autograd.numpy as np` in place of plain numpy, and do not assign to the "
                "entries of an array."
            ) from error

    def _verify_linear(self) -> None:
        random, shapes = np.random.default_rng(0), [x.shape for x in self.inputs[: self.count]]
        zeros = [np.zeros(shape) for shape in shapes]
        tests = [random.normal(size=shape) for shape in shapes]
        if (np.abs(self(self.inputs, zeros)) > 0).any():
            raise self._not_linear("It is not zero for v = 0")
        # Value and gradient are also tried apart, since their terms may differ by many powers of
        # ten. Doubling is exact in floating point, so this holds even for a term that cancels.
        apart = [[*zeros[:i], test, *zeros[i + 1 :]] for i, test in enumerate(tests)]
        for v in [*apart, tests]:
            once, twice = self(self.inputs, v), self(self.inputs, [-2 * part for part in v])
            if np.abs(twice + 2 * once).max() > 1e-10 * np.abs(once).max():
                raise self._not_linear("It does not scale with v")
