"""The user's weak forms, `Energy` and `Residual`, and the mass matrix.

A form is an immutable tuple of `Term`s. This file builds and combines those, and `assembler.py`
evaluates them. Vectors and matrices are written in the nodal basis Φᵢⱼ of the test space, for n
nodes with dim directions each: see Sander, "Test function spaces for geometric finite elements"
(2016), and docs/theory.md#the-method.
"""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Any, Self

from autograd.tracer import getval
from scipy.sparse.linalg import LinearOperator

from gfe_geom.autodiff.outer import current, untraced
from gfe_geom.forms.actions import NonlocalTerm
from gfe_geom.forms.arguments.coefficients import read_coefficient, user_coefficient
from gfe_geom.forms.arguments.scattered import check_point_counts
from gfe_geom.forms.assembler import assemble
from gfe_geom.forms.pointwise.integrand import Integral
from gfe_geom.forms.pointwise.rate import MidpointRate
from gfe_geom.forms.pointwise.term import Term
from gfe_geom.forms.traced import energy_at, vector_at
from gfe_geom.functions.classes import (
    GFEFunction,
    inner,
    real_factor,
    require_fixed_frames,
    state_of,
    tracked_of,
)
from gfe_geom.linear.operator import Operator
from gfe_geom.runtime.aliases import Array, Sparse, Traced
from gfe_geom.runtime.integers import whole_number
from gfe_geom.spaces.factor_view import FactorPath
from gfe_geom.spaces.nodes.between import Between, read_between
from gfe_geom.spaces.nodes.regions import Points, read_region


class Form:
    """The base of `Energy` and `Residual`: an immutable sum of integrals that adds and scales."""

    _arguments: tuple[str, ...]  # the names of the density's parameters
    _terms: tuple[Term, ...]
    __array_ufunc__ = None  # so that a numpy number times a form is a form

    keeps_class = False
    """Whether sums, multiples and bound forms keep the class and attributes of a subclass.

    By default they are a plain `Energy` or `Residual`. If a subclass sets this to True, they are
    copies of its instance with other terms, on whichever side of a sum it stands. Its methods
    should then read the terms from `integrals`.
    """

    def __init__(
        self, f: "Callable[..., Traced] | Form", /, on: Any = None, **coefficients: Any
    ) -> None:
        kind = type(self).__name__
        arguments = self._arguments
        if isinstance(f, self._plain_class):
            if on is not None or coefficients:
                raise TypeError(f"{kind} takes no on= or coefficients with a form. Use its bind.")
            self._terms = terms_of(f)
            return
        function: Any = f
        try:
            inspect.signature(function).bind(*arguments)
        except TypeError:
            raise TypeError(f"{kind} takes a function of ({', '.join(arguments)}).") from None
        accepted = {name: read_coefficient(name, value) for name, value in coefficients.items()}
        is_energy = "v" not in arguments
        region = on if isinstance(on, Between) else read_region(on)
        term = Term(function, is_energy, region, accepted)
        if isinstance(term.on, Points):
            check_point_counts(accepted, term.on.count)
        if term.hooks is not None and term.hooks.lumping not in ("never", "always", "in time"):
            raise ValueError(f"The lumping of the {term.name} is not never, always or in time.")
        self._terms = (term,)

    @property
    def _plain_class(self) -> type["Form"]:
        """`Energy` or `Residual`, whichever this form's class is or derives from."""
        return Energy if isinstance(self, Energy) else Residual

    @property
    def _decorated(self) -> Callable[..., Traced]:
        """The function that this class was applied to as a decorator. Pickles find it here."""
        return self._terms[0].function

    def _with_terms(self, terms: Iterable[Term]) -> Any:
        """Return a form with these terms, of this form's class if it has `keeps_class`."""
        if not self.keeps_class:
            return form_of(self._plain_class, terms)
        form = copy.copy(self)
        form._terms = tuple(terms)  # noqa: SLF001
        return form

    def _require_no_region(self, method: str) -> None:
        """Raise unless the `method` of this name can give each term a region."""
        if any(isinstance(term, NonlocalTerm) or term.on is not None for term in self._terms):
            raise ValueError(
                f"{method} gives a form its region, so it must be local and have no on=."
            )

    def integrals(self) -> list[Integral]:
        """Return the terms of this form. Those of a `variation` are the energy's."""
        return [_integral(term) for term in terms_of(self)]

    def over(self, integral: Integral) -> Self:
        """Return this form on the region of `integral`, and times its weight.

        The result is lumped if `integral` has been, and gains the coefficients of `integral` that
        this form lacks. If `integral` lies `on_factor`, so does the result.

        Examples
        --------
        >>> import gfe_geom as gfe, skfem
        >>> from geomstats.geometry.euclidean import Euclidean
        >>> u = gfe.GFESpace.lagrange(skfem.MeshLine(), Euclidean(1)).function([[0], [4]])
        >>> [spring] = (3 * gfe.Energy(lambda u, w: w.k * u[0] ** 2, on=[1.0], k=5)).integrals()
        >>> gfe.Energy(lambda u, w: w.k * u[0]).over(spring)(u)
        60.0
        """
        if not isinstance(integral, Integral):
            raise TypeError(f"over takes one of a form's integrals(), not {integral!r}.")
        self._require_no_region("over")
        (host,) = terms_of(integral.form)
        return self._with_terms(
            dataclasses.replace(
                term,
                on=host.on,
                coefficients={**host.coefficients, **term.coefficients},
                weight=current(host.weight) * current(term.weight),
                lumped=host.lumped or term.lumped,
                factor=host.factor + term.factor,
            )
            for term in self._terms
        )

    def between(self, region: Any, other: Any, *, by_index: bool = False) -> Self:
        """Return this form on `region`, where ``w.other`` is `u` at the nearest point of `other`.

        ``w.other`` is a `Field`, and so are ``u.other``, which is the same, and ``v.other``. A
        residual acts on `other` only through ``v.other``. The term is sparse, and the nodes of the
        two regions need not match. ``w.x``, ``w.n`` and the coefficients are those of `region`.

        Parameters
        ----------
        region, other : str or points
            As for ``on=``: a boundary, a subdomain, a node set, a point or points ``(d, k)``.
            Distances are measured in the mesh, so the pairs do not change with `u`.
        by_index : bool
            If True, both are node indices, which are paired in order. That tells apart nodes that
            lie in one place, as at a hinge.

        Examples
        --------
        >>> import gfe_geom as gfe, skfem
        >>> from geomstats.geometry.euclidean import Euclidean
        >>> u = gfe.GFESpace.lagrange(skfem.MeshLine(), Euclidean(1)).function([[0], [4]])
        >>> spring = gfe.Energy(lambda u, w: w.squared_distance(w.other))
        >>> spring.between([0.25], [1.0])(u), spring.between([0], [1], by_index=True)(u)
        (9.0, 16.0)
        """
        self._require_no_region("between")
        on = read_between(region, other, by_index=by_index)
        if on.count is not None:
            for term in self._terms:
                check_point_counts(term.coefficients, on.count)
        return self._with_terms(dataclasses.replace(term, on=on) for term in self._terms)

    def _rebound(self, term: Term, changed: Collection[str]) -> list[Term]:
        """Return the terms that replace `term` after `bind`: see `Integrand.rebound`."""
        if term.hooks is None:
            return [term]
        kind = Energy if term.is_energy else Residual
        forms = term.hooks.rebound(integral_for_hooks(term), changed)
        if not isinstance(forms, list | tuple) or not all(isinstance(f, kind) for f in forms):
            raise TypeError(f"rebound of the {term.name} must return a list of {kind.__name__}.")
        return [each for form in forms for each in terms_within(term.factor, form)]

    def bind(self, **coefficients: Any) -> Self:
        """Return this form with new values for some of its coefficients, or for the time `t`."""
        known = {"t"}.union(*(term.coefficients for term in self._terms))
        unknown = sorted(set(coefficients) - known)
        if unknown:
            raise ValueError(f"The form has no coefficient {unknown[0]!r}. It has {sorted(known)}.")
        accepted = {name: read_coefficient(name, value) for name, value in coefficients.items()}
        terms = (
            dataclasses.replace(term, coefficients={**term.coefficients, **accepted})
            for term in self._terms
        )
        return self._with_terms(each for term in terms for each in self._rebound(term, accepted))

    def lumped(self) -> Self:
        """Return this form with nodal quadrature: the nodes for points, and positive weights.

        A mass is then diagonal, and on the nonconforming rule the form sees only points of the
        manifold. The error of the quadrature is of second order or higher. With several orders in a
        product, the nodes are those of the highest.

        Examples
        --------
        >>> import gfe_geom as gfe, skfem
        >>> from geomstats.geometry.euclidean import Euclidean
        >>> u = gfe.GFESpace.lagrange(skfem.MeshLine(), Euclidean(1)).function([[0], [4]])
        >>> gfe.Energy(lambda u, w: u[0] ** 2 / 2).lumped().hessian(u).toarray()
        array([[0.5, 0. ],
               [0. , 0.5]])
        """
        return self._with_terms(dataclasses.replace(term, lumped=True) for term in self._terms)

    def on_factor(self, index: int) -> Self:
        """Return this form of one target as a form of the factor `index` of a product.

        Its densities see ``u.factors[index]`` as `u`, and likewise `v`, and `w` has that factor's
        metric. The action of a nonlocal term sees that factor's values and space. For a nested
        product, call it once for each level, from the inside out.

        Examples
        --------
        >>> import gfe_geom as gfe, skfem
        >>> from geomstats.geometry.euclidean import Euclidean
        >>> from geomstats.geometry.product_manifold import ProductManifold
        >>> pairs = ProductManifold([Euclidean(1), Euclidean(2)])
        >>> u = gfe.GFESpace.lagrange(skfem.MeshLine(), pairs).function([[0, 0, 0], [1, 2, 4]])
        >>> gfe.models.Harmonic().on_factor(0)(u), gfe.models.Harmonic().on_factor(1)(u)
        (0.5, 10.0)
        """
        index = whole_number("The index of on_factor", index)
        if index < 0:
            raise ValueError(f"on_factor counts the factors of a product from 0, not {index}.")
        return self._with_terms(term.on_factor((index, *term.factor)) for term in self._terms)

    @untraced
    def paths(self, u: GFEFunction) -> list[str]:
        """Return the evaluation path of each term at `u`: ``"compiled"``, or autograd and why.

        A term that is given by its action is ``"nonlocal"``.

        Examples
        --------
        >>> import autograd.numpy as np, autograd.scipy.special, gfe_geom as gfe, skfem
        >>> from geomstats.geometry.euclidean import Euclidean
        >>> u = gfe.GFESpace.lagrange(skfem.MeshLine(), Euclidean(1)).function([[0], [4]])
        >>> gfe.Energy(lambda u, w: np.tanh(u[0])).paths(u)
        ['compiled']
        >>> gfe.Energy(lambda u, w: autograd.scipy.special.erf(u[0])).paths(u)
        ['autograd, because of `erf`']
        """
        state = state_of(u)
        # A residual may use u.dot, so it is given one.
        is_steady = all(term.is_energy for term in self._terms)
        rate = None if is_steady else MidpointRate(state, state, 1.0)
        terms = terms_of(self)
        reasons = assemble(terms, state, 2, rate).uncompiled
        paths = {term: f"autograd, because of {reason}" for term, reason in reasons.items()}
        paths |= {term: "nonlocal" for term in terms if isinstance(term, NonlocalTerm)}
        return [paths.get(term, "compiled") for term in terms]

    def _assemble_matrix(self, u: GFEFunction) -> Sparse:
        """Return the Hessian or Jacobian: CSR, or a ``LinearOperator`` if a term is nonlocal."""
        state = state_of(u, whole_for="A hessian, jacobian or mass_matrix")
        assembly = assemble(self._terms, state, 2)
        if not assembly.applied:
            return assembly.matrix.tocsr()
        operator = Operator(assembly.matrix, assembly.applied)

        def product(steps: Array) -> Array:
            return (operator @ steps.reshape(assembly.vector.shape).astype(float)).ravel()

        is_symmetric = all(term.is_energy for term in self._terms)
        transposed = product if is_symmetric else None
        return LinearOperator(assembly.matrix.shape, product, transposed, dtype=float)

    def _assemble_vector(self, u: GFEFunction) -> Array:
        """Return the gradient or residual at this rank's own nodes, ``(n · dim,)``."""
        vector = vector_at(terms_of(self), tracked_of(u))
        require_fixed_frames(u, "The gradient or assemble of a form")
        return vector[inner(u.space).team.own].ravel()

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, Form):
            return NotImplemented
        if isinstance(other, Energy) != isinstance(self, Energy):
            raise TypeError("An Energy and a Residual do not add. Use energy.variation().")
        _check_addends(self, other)
        _check_addends(other, self)
        template = other if other.keeps_class and not self.keeps_class else self
        return template._with_terms(self._terms + terms_of(other))

    def __radd__(self, other: int) -> Self:
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: float) -> Self:
        scale = real_factor(factor, "A form")
        if scale is None:
            return NotImplemented
        return self._with_terms(
            dataclasses.replace(t, weight=scale * current(t.weight)) for t in self._terms
        )

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Self:
        return self * (1 / divisor)

    def __neg__(self) -> Self:
        return self * -1

    def __sub__(self, other: Self) -> Self:
        return self + -other

    def __repr__(self) -> str:
        terms = map(_describe, self._terms)
        return f"<{type(self).__name__}: {' + '.join(terms)}>"


class Energy(Form):
    """An energy functional: the integral of a density ``f(u, w)``.

    Parameters
    ----------
    f : function of a `Field` and a `Context`
        It returns one number for each point, and is written with ``autograd.numpy``. It may be an
        `Integrand`. A subclass of several terms passes their sum instead, as the only argument.
    on : str or point, optional
        A named boundary or subdomain, or ``"boundary"`` for the whole boundary. With the
        coordinates of a point, points ``(d, k)`` or the name of a node set, the form is the sum of
        `f` at those points.
    **coefficients
        Attributes of `w`: numbers, arrays, functions of x or of ``(x, t)``, scikit-fem fields, GFE
        functions, test functions, a `ByCell`, a `ByPoint`, or a dict by subdomain, in which
        ``"default"`` covers the rest.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> u = gfe.GFESpace.lagrange(skfem.MeshLine(), Hypersphere(1)).function([[1, 0], [1, 0]])
    >>> zeeman = gfe.Energy(lambda u, w: -w.field * u[0], field=2.0)
    >>> zeeman(u), (3 * zeeman).bind(field=1.0)(u)
    (-2.0, -3.0)
    """

    _arguments = ("u", "w")

    def __call__(self, u: GFEFunction) -> float:
        """Return the energy of `u`."""
        return energy_at(terms_of(self), tracked_of(u))

    def gradient(self, u: GFEFunction) -> Array:
        """Return the Riemannian gradient in ``u.test_space().frames``, ``(n · dim,)``.

        It lists the dim components of each of the n nodes in turn.
        """
        return self._assemble_vector(u)

    def hessian(self, u: GFEFunction) -> Sparse:
        """Return the Riemannian Hessian in the frames of `gradient`, as a CSR matrix.

        With a nonlocal term it is a SciPy ``LinearOperator``.
        """
        return self._assemble_matrix(u)

    def variation(self) -> "Residual":
        """Return the first variation, to which terms without an energy can be added."""
        return form_of(Residual, self._terms)

    def mass_form(self) -> "Residual":
        """Return the residual whose `jacobian` is the mass matrix of this kinetic energy.

        The energy must be quadratic in ``u.dot``. As ``mass=``, the result stands for the energy
        itself, and it can be added to a model's ``inertia``, which is such a residual.

        Examples
        --------
        >>> import gfe_geom as gfe, skfem
        >>> from geomstats.geometry.euclidean import Euclidean
        >>> u = gfe.GFESpace.lagrange(skfem.MeshLine(), Euclidean(1)).function([[0], [4]])
        >>> gfe.Energy(lambda u, w: 3 * u.dot[0] ** 2).mass_form().jacobian(u).toarray()
        array([[2., 1.],
               [1., 2.]])
        """
        if any(isinstance(term, NonlocalTerm) for term in self._terms):
            raise TypeError("A nonlocal term cannot read u.dot, and so is no kinetic energy.")
        return form_of(Residual, [term.as_mass() for term in terms_of(self)])


class Residual(Form):
    """A weak form: the integral of ``f(u, v, w)``, which is linear in the test function `v`.

    The parameters are those of `Energy`.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.euclidean import Euclidean
    >>> u = gfe.GFESpace.lagrange(skfem.MeshLine(), Euclidean(1)).function([[0], [4]])
    >>> gfe.Residual(lambda u, v, w: u.grad[0, 0] * v[0]).assemble(u)
    array([2., 2.])
    """

    _arguments = ("u", "v", "w")

    def assemble(self, u: GFEFunction) -> Array:
        """Return the residual of each basis function Φᵢⱼ, node by node, ``(n · dim,)``."""
        return self._assemble_vector(u)

    def jacobian(self, u: GFEFunction) -> Sparse:
        """Return the covariant derivative of `assemble` in the nodal values, as a CSR matrix.

        With a nonlocal term it is a SciPy ``LinearOperator``.
        """
        return self._assemble_matrix(u)


def terms_of(form: Form) -> tuple[Term, ...]:
    """Return the terms of a form. They hold boxes only while a user's autograd follows those."""
    return tuple(term.current() for term in form._terms)  # noqa: SLF001


def form_of(kind: type[Form], terms: Iterable[Term]) -> Any:
    """Return an `Energy` or `Residual` of these terms, without the constructor's checks."""
    form = object.__new__(kind)
    form._terms = tuple(terms)
    return form


def terms_within(path: FactorPath, form: Form) -> list[Term]:
    """Return the terms of a `form` that a hook has made for the factor at `path`."""
    return [term.on_factor(path + term.factor) for term in terms_of(form)]


def integral_for_hooks(term: Term) -> Integral:
    """Return a term as its `Integrand` knows it: on its own target, and not on a factor."""
    return _integral(term.on_factor(()))


def _check_addends(form: Form, other: Form) -> None:
    """Let each `Integrand` of `form` object to each term of `other` on the same factor."""
    for term in terms_of(form):
        if term.hooks is None:
            continue
        for addend in terms_of(other):
            if addend.factor == term.factor:
                term.hooks.check_addend(integral_for_hooks(addend))


def _describe(term: Term) -> str:
    """Return a term as a form's repr shows it, such as "2 × lumped density 'f' on 'left'"."""
    _, is_lumped = term.region
    weight = f"{getval(term.weight):g} × " if term.weight != 1 else ""
    lumped = "lumped " if is_lumped else ""
    preposition = "between" if isinstance(term.on, Between) else "on"
    region = f" {preposition} {term.on!r}" if term.on is not None else ""
    factor = "".join(f" of factor {index}" for index in reversed(term.factor))
    return f"{weight}{lumped}{term.name}{factor}{region}"


def _integral(term: Term) -> Integral:
    """Return the public description of a term."""
    on = term.on.x.copy() if isinstance(term.on, Points) else term.on
    given = {name: user_coefficient(value) for name, value in term.coefficients.items()}
    form = form_of(Energy if term.is_energy else Residual, [term])
    return Integral(form, term.function, on, term.weight, given)


# `getval` hides its argument from differentiation, so the difference is zero but has the derivative
# of u. No other term survives in the Jacobian, which is therefore ∫ ⟨Φᵢⱼ, Φₖₗ⟩.
MASS = Residual(lambda u, v, w: w.inner(u.value - getval(u.value), v.value))


def mass_matrix(u: GFEFunction) -> Sparse:
    """Return the L² products ∫ ⟨Φᵢⱼ, Φₖₗ⟩ of the test functions, laid out like a Hessian.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.euclidean import Euclidean
    >>> u = gfe.GFESpace.lagrange(skfem.MeshLine(), Euclidean(1)).function([[0], [4]])
    >>> 6 * gfe.mass_matrix(u).toarray()
    array([[2., 1.],
           [1., 2.]])
    """
    return MASS.jacobian(u)
