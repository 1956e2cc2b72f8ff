"""Compiles the kernels into Numba's cache, so that parallel test processes do not each do it."""

from sidecar._service.kernels import compile_all as warm

if __name__ == "__main__":
    warm()
