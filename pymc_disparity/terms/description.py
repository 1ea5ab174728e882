"""What a term remembers, beyond its graphs."""

from dataclasses import dataclass

from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array
from pymc_disparity.families.law import Law
from pymc_disparity.forms import Form
from pymc_disparity.inputs.options import Options
from pymc_disparity.inputs.record import lay_out


@dataclass(frozen=True, eq=False)
class Description:
    """A term's form and options. It rides on the term's Op, so it survives copies and pickling.

    Attributes
    ----------
    options
        As given, but with groups and covariates as arrays in the shape of the values.
    rows
        The flat positions of the values that are not missing, or None if none is.
    dims
        The dimensions of the values as they were declared.
    subsampled
        Whether the data were a Dask array, of which the term keeps only a subsample.
    """

    form: Form
    options: Options
    rows: Array | None = None
    dims: tuple[str, ...] | None = None
    subsampled: bool = False

    def lay_out(self, dist: TensorVariable, data: TensorVariable) -> tuple[Law, TensorVariable]:
        """Return the law and the values as the form takes them."""
        return lay_out(dist, data, self.rows)
