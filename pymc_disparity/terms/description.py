"""What a term remembers, beyond its graphs."""

from dataclasses import dataclass, replace

from pymc.pytensorf import constant_fold
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array, evaluate
from pymc_disparity.families.law import Law
from pymc_disparity.forms import Form
from pymc_disparity.inputs.arrays import is_data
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
        The flat positions of the values that the form takes, or None for all. The others are
        missing data, or latent effects that no data reach, which have their ordinary density.
    size
        The number of latent effects among which ``rows`` were chosen.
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
    size: int | None = None

    def lay_out(self, dist: TensorVariable, data: TensorVariable) -> tuple[Law, TensorVariable]:
        """Return the law and the values as the form takes them."""
        return lay_out(dist, data, self.rows)

    def for_effects(self, dist: TensorVariable) -> "Description":
        """Return that of a latent term, without its rows if ``dist`` has since been resized."""
        if self.rows is None:
            return self
        [size] = constant_fold([dist.size], raise_not_constant=False)
        if isinstance(size, TensorVariable):
            size = evaluate([size])[0] if is_data(size) else self.size
        return self if size == self.size else replace(self, rows=None, size=None)
