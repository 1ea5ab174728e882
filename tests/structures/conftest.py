import warnings

import pytest


@pytest.fixture(scope="session")
def pmd():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip("pymc.dims")
