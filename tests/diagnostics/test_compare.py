import numpy as np
import pytest
from diagnostics.reference import posterior

import pymc_disparity as disp

RNG = np.random.default_rng(0)
LABELS = {"z_dim_0": ["a", "b"]}
ORDINARY = posterior(
    4, mu=RNG.normal(3, 2, 4000), z=RNG.normal([0, 5], 1, (4000, 2)), own=np.zeros(4000)
).assign_coords(LABELS)
ROBUST = posterior(
    2, mu=RNG.normal(1, 0.5, 2000), z=RNG.normal([0, 4], 1, (2000, 2))
).assign_coords(LABELS)


def test_shifts_are_in_robust_standard_deviations():
    table = disp.compare_posteriors(ORDINARY, ROBUST)
    assert list(table.index) == ["mu", "z[a]", "z[b]"]
    assert table["shift"].values == pytest.approx([-4, 0, -1], rel=0.07, abs=0.1)
    assert table["sd_ratio"].values == pytest.approx([0.25, 1, 1], rel=0.07)
    errors = np.sqrt(np.array([16, 1, 1]) / 4000 + 1 / 2000)
    assert table["shift_mcse"].values == pytest.approx(errors, rel=0.15)


def test_neither_units_nor_the_order_of_coords_matter():
    columns = ["shift", "shift_mcse", "sd_ratio"]
    table = disp.compare_posteriors(ORDINARY, ROBUST, "z")[columns]
    other = disp.compare_posteriors(1e-18 * ORDINARY.isel(z_dim_0=[1, 0]), 1e-18 * ROBUST, ["z"])
    assert other[columns].values == pytest.approx(table.values)


def test_constants_agree_and_missing_rows_stay_missing():
    def with_others(draws):
        return draws.assign(level=0 * draws["mu"] + 0.1, gap=np.nan * draws["mu"], unsampled=1.0)

    table = disp.compare_posteriors(with_others(ORDINARY), with_others(ROBUST))
    assert list(table.index) == ["mu", "z[a]", "z[b]", "level", "gap"]
    assert list(table.loc["level", ["shift", "shift_mcse", "sd_ratio"]]) == [0, 0, 1]
    assert table.loc["gap"].isna().all()


def test_bambis_intercept_is_not_taken_for_its_models():
    ordinary, robust = (draws.rename(mu="Intercept") for draws in (ORDINARY, ROBUST))
    ordinary = ordinary.assign_attrs(modeling_interface="bambi")
    assert len(disp.compare_posteriors(ordinary, robust, "z")) == 2
    with pytest.warns(disp.DisparityWarning, match="center_predictors=False"):
        disp.compare_posteriors(ordinary, robust)


@pytest.mark.parametrize(
    ("ordinary", "var_names", "message"),
    [
        (ORDINARY, "own", "'own' is not in both posteriors; choose from 'mu', 'z'"),
        (ORDINARY, 3, "3 is not in both posteriors"),
        (ORDINARY.isel(draw=[0]), None, "at least 4 draws, not 1"),
        (ORDINARY.where(ORDINARY["draw"] != 7), None, "'mu' in the ordinary posterior are NaN"),
        (ORDINARY.assign_coords(z_dim_0=["a", "c"]), None, "'z' has other dims or coords"),
        (ORDINARY, [], "var_names is empty"),
        (ORDINARY[["own"]], None, "no variable in common"),
        (ORDINARY.isel(z_dim_0=[0]), None, "'z' has other dims or coords"),
    ],
)
def test_refusals(ordinary, var_names, message):
    with pytest.raises(ValueError, match=message):
        disp.compare_posteriors(ordinary, ROBUST, var_names)
