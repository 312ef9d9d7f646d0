"""Shares the usable cores between the kernels, BLAS, and solves that run at the same time."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before threadpoolctl looks)
from threadpoolctl import ThreadpoolController

from compopt._kernels import team

_lock = threading.Lock()
_holders: list[int] = []  # the thread of each open `hold_cores`
_blas_sizes: list[int] = []  # the thread counts to give back
_serial = not team.HAS_OPENMP


@functools.cache
def _cpu_quota() -> int:
    import joblib

    return joblib.cpu_count()


@functools.cache
def _blas() -> list[Any]:
    """The BLAS libraries with a pool of their own. One that uses OpenMP shares ours."""
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in libraries if getattr(library, "threading_layer", "") == "pthreads"]


def _resize_blas(sizes: list[int]) -> None:
    for library, size in zip(_blas(), sizes, strict=True):
        if library.get_num_threads() != size:
            # From 3.8, threadpoolctl obeys only the thread that asked first. Here the last to leave restores.
            release = getattr(library, "clear_controlling_thread", lambda force: None)
            release(force=True)
            library.set_num_threads(size)
            release(force=True)


def _cores() -> int:
    if _serial:
        return 1
    if hasattr(os, "sched_getaffinity"):
        return min(_cpu_quota(), len(os.sched_getaffinity(0)))
    return _cpu_quota()


def usable_threads(wanted: int | None = None) -> int:
    """`wanted`, or by default OpenMP's allowance, within the cores that this process may use."""
    return min(team.openmp_allowance() if wanted is None else wanted, _cores())


@contextlib.contextmanager
def hold_cores() -> Iterator[None]:
    """Claim a share of the cores. BLAS is kept to one thread, because its idle ones spin against ours."""
    me = threading.get_ident()
    with _lock:
        if not _holders:
            _blas_sizes[:] = [library.get_num_threads() for library in _blas()]
            _resize_blas([1] * len(_blas_sizes))
        _holders.append(me)
        _share()
    try:
        yield
    finally:
        with _lock:
            _holders.remove(me)
            _share()
            if not _holders:
                _resize_blas(_blas_sizes)


def _share() -> None:
    team.set_ceiling(max(1, _cores() // max(1, len(set(_holders)))))


def _after_fork() -> None:
    # GNU OpenMP's threads do not survive a fork, and it would wait for them for ever.
    global _lock, _serial
    _lock = threading.Lock()
    _serial = _serial or team.has_started()
    _holders[:] = [holder for holder in _holders if holder == threading.get_ident()]
    _share()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
