"""Zero-dimensional arrays of any library are numbers."""

import dask.array
import numpy as np
import pytest
import xarray

import cqtraj as cq
from support import SX, SZ, assert_same_result


class DeviceArray:
    """As those of JAX and PyTorch are: neither a NumPy array nor a number."""

    def __init__(self, value):
        self._value, self.shape, self.ndim = value, (), 0

    def item(self):
        return self._value


def run(number):
    model = cq.Model(
        variables=["x"],
        params={"g": number(0.5 + 1j)},
        hamiltonian=[(number(0.25), SX), ("real(g)*x", SZ)],
        channels=[cq.Jump(SX, number(2.0), {"x": number(1)})],
    )
    return cq.simulate(
        model,
        cq.State([1, 0], {"x": cq.Normal(number(0.0), number(0.5))}),
        [0, 1],
        ntraj=number(20),
        seed=number(2**62 + 1),
        first=number(2**62 + 3),
        store_rho=number(True),
        method=cq.Euler(number(0.125)),
        densities={"all": cq.Density(number(1), {"x": number(4)})},
        conditionals={"x": cq.Conditional("x", level=number(1))},
    )


@pytest.mark.parametrize(
    "wrap",
    [np.array, xarray.DataArray, DeviceArray, dask.array.asarray, lambda x: xarray.DataArray([x]).chunk().max()],
    ids=["numpy", "xarray", "device", "dask", "lazy xarray"],
)
def test_they_give_what_plain_numbers_give(wrap):
    assert_same_result(run(wrap), run(lambda value: value))


@pytest.mark.parametrize(
    "value",
    [xarray.DataArray([1.0]), xarray.DataArray("1"), xarray.DataArray(np.datetime64(1, "ns")), np.ma.masked],
    ids=["row", "text", "date", "masked"],
)
def test_other_arrays_are_not_numbers(value):
    with pytest.raises(cq.InputError, match="must be a number"):
        cq.Normal(value, 1)
