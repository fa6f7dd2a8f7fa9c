"""Sources, and their loads on the fine mesh."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from .._support.checks import check_finite
from .._support.parallel import shared_errors
from .._support.typing import Floats
from .._values.user_value import Field
from .forms import Terms, streamline_term
from .operator import Operator

# UFL's estimate of a source's degree can be huge; beyond this one, more points gain nothing.
HIGHEST_SOURCE_DEGREE = 8


def assemble_load(operator: Operator, source: Field, terms: Terms | None = None) -> Floats:
    """Return the blocks of a source's load. As SUPG adds nothing to it, a block sums to ∫ f."""
    meshes, coefficients = operator.meshes, operator.coefficients
    if terms is None and coefficients.stabilized:
        terms = coefficients.fine_terms
    f, dx = as_integrand(operator, source)
    v = ufl.TestFunction(meshes.blocks.broken_space)
    form = f * v * dx
    if terms is not None and terms.tau is not None:
        form += f * streamline_term(terms, v) * terms.dx
    load = meshes.blocks.assemble(form)
    with shared_errors(meshes.comm):
        check_finite(source.name, load)
    return load


def as_integrand(
    operator: Operator, source: Field, *, squared: bool = False
) -> tuple[Expr, ufl.Measure]:
    """Return a source as UFL, and a measure that suits its load or its square."""
    coefficients = operator.coefficients
    f = source.expression(coefficients.element())
    is_sampled = isinstance(f, fem.Function) and f.ufl_element().is_quadrature
    wanted = 2 * source.degree if squared else source.degree + 1
    degree = int(np.clip(wanted, 2, HIGHEST_SOURCE_DEGREE))
    metadata = {"quadrature_degree": coefficients.degree if is_sampled else degree}
    return f, ufl.Measure("dx", operator.meshes.fine, metadata=metadata)
