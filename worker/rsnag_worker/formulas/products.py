"""A formula's features, each of which is a product of one-hot features."""

import operator
from functools import reduce

import numpy as np
import scipy.sparse as sp

from rsnag_common.errors import ProtocolError
from rsnag_common.schema import layout
from rsnag_common.schema.columns import Schema
from rsnag_worker.objectives import design


def expanded(matrix: design.Matrix, schema: Schema) -> design.Matrix:
    """From rows under `layout.one_hot(schema)`. Sparse rows stay sparse."""
    if not schema.terms:
        return matrix
    if not layout.count(schema) == schema.features <= layout.MAX_PRODUCTS:
        raise ProtocolError("terms that do not make the schema's features")
    matrix = design.by_column(matrix)
    blocks = [matrix[:, :0]]
    for products in filter(None, layout.products(schema)):
        factors = (matrix[:, features] for features in np.array(products).T)
        blocks.append(reduce(operator.mul, factors))
    return design.by_column(sp.hstack(blocks, "csc") if sp.issparse(matrix) else np.hstack(blocks))
