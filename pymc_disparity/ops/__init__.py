"""PyTensor Ops for the hot paths: Numba routines, each beside the plain graph that it equals."""
