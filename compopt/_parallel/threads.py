"""Shares the usable cores between the kernels, BLAS, and solves that run at the same time."""

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before threadpoolctl looks)
from threadpoolctl import ThreadpoolController

from compopt._parallel import team

#: Linux's PF_FORKNOEXEC, among the flags in /proc/self/stat: the process was forked and has not called exec.
FORKED_FLAG = 0x40
#: OpenMP's `omp_pause_soft`, which ends idle threads and keeps the settings.
PAUSE_SOFT = 1


class _ThreadState(threading.local):
    #: From `limit_threads`.
    limit: int | None = None
    #: OpenMP's allowance, while a BLAS that shares the setting has lowered it.
    allowance: int | None = None
    #: Whether OpenMP's threads were ended for the fork that is under way.
    paused = False


def _was_forked() -> bool:
    try:
        fields_after_name = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        return bool(int(fields_after_name[6]) & FORKED_FLAG)
    except (OSError, IndexError, ValueError):
        return False


_local = _ThreadState()
_lock = threading.Lock()
_holders: list[int] = []  # the thread of each open `hold_cores`
_blas_holders: list[int] = []  # the thread of each open `_hold_blas`
_shared_sizes: dict[Any, int] = {}  # the thread counts that the last of those gives back
# After a fork that came before this import, nothing tells whether OpenMP had threads.
_serial = not team.HAS_OPENMP or _was_forked()


def usable_threads(wanted: int | None = None) -> int:
    """`wanted`, or by default OpenMP's allowance, within any limit and the cores of this process."""
    if wanted is None:
        wanted = _local.allowance or team.openmp_allowance()
    return min(wanted, _local.limit or wanted, _cores())


def thread_limit(wanted: int | None = None) -> int | None:
    """The limit to hand to other threads, which inherit none, or None if they may use every core."""
    threads = usable_threads(wanted)
    return threads if wanted is not None or threads < _cores() else None


@contextlib.contextmanager
def limit_threads(limit: int | None) -> Iterator[None]:
    """Keep all that this thread computes, in the kernels or in BLAS, within a number of threads."""
    if limit is None:
        yield
        return
    outer = _local.limit
    _local.limit = min(limit, outer or limit)
    try:
        with _hold_blas():
            yield
    finally:
        _local.limit = outer


@contextlib.contextmanager
def hold_cores() -> Iterator[None]:
    """Claim a share of the cores. BLAS is kept to one thread, because its idle ones spin against ours."""
    me = threading.get_ident()
    with _hold_blas():
        with _lock:
            _holders.append(me)
            _share()
        try:
            yield
        finally:
            with _lock:
                _holders.remove(me)
                _share()


def _share() -> None:
    team.set_ceiling(max(1, _cores() // max(1, len(set(_holders)))))


def _cores() -> int:
    if _serial:
        return 1
    if hasattr(os, "sched_getaffinity"):
        # OpenMP pins this thread to the first of its places, so the affinity would hide the others.
        return min(_cpu_quota(), len(_places() or os.sched_getaffinity(0)))
    return _cpu_quota()


_places = functools.cache(team.bound_cpus)


@functools.cache
def _cpu_quota() -> int:
    import joblib

    if not (_places() and hasattr(os, "sched_setaffinity")):
        return joblib.cpu_count()
    pinned = os.sched_getaffinity(0)
    os.sched_setaffinity(0, _places())  # joblib's count stays within this thread's affinity
    try:
        return joblib.cpu_count()
    finally:
        os.sched_setaffinity(0, pinned)


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _hold_blas() -> Iterator[None]:
    """Keep BLAS to one thread. A count that the whole process shares is given back by the last to leave."""
    me, outer, allowance = threading.get_ident(), _local.allowance, team.openmp_allowance()
    own_sizes: dict[Any, int] = {}
    with _lock:
        if me not in _blas_holders:
            sizes = {one: size for one in _blas().lib_controllers if (size := one.num_threads or 1) > 1}
            _resize_blas(dict.fromkeys(sizes, 1))
            for library, size in sizes.items():
                if library.num_threads == 1:  # threadpoolctl declines while another thread has control
                    (_shared_sizes if _is_process_wide(library) else own_sizes)[library] = size
        _blas_holders.append(me)
    if team.openmp_allowance() != allowance:
        _local.allowance = allowance
    try:
        yield
    finally:
        _local.allowance = outer
        with _lock:
            _blas_holders.remove(me)
            if not _blas_holders:
                own_sizes |= {one: size for one, size in _shared_sizes.items() if one.num_threads == 1}
                _shared_sizes.clear()
            _resize_blas(own_sizes)


def _resize_blas(sizes: dict[Any, int]) -> None:
    for library, size in sizes.items():
        library.set_num_threads(size)
    if sizes:
        # From 3.8, threadpoolctl obeys only the thread that set a count, until that leaves a `with` block.
        with _blas().limit(limits=None):
            pass


@functools.cache
def _is_process_wide(library: Any) -> bool:
    """Whether other threads see the count of 1 that this one has just set."""
    if getattr(library, "threading_layer", None) == "pthreads":
        return True
    # For MKL and FlexiBLAS it depends on the backend, and on the version of threadpoolctl.
    with ThreadPoolExecutor(1) as other:
        return bool(other.submit(library.get_num_threads).result() == 1)


def _before_fork() -> None:
    """End the OpenMP threads that another library may have left idle. Its next loop starts new ones."""
    _local.paused = False
    if not (_serial or team.has_started()):
        runtime = ctypes.CDLL(team.__file__)
        # Runtimes before OpenMP 5 cannot pause. LLVM's only puts its threads to sleep, and a child waits for
        # them for ever under KMP_INIT_AT_FORK=FALSE, which scikit-learn sets.
        if hasattr(runtime, "omp_pause_resource_all") and not hasattr(runtime, "__kmpc_fork_call"):
            _local.paused = runtime.omp_pause_resource_all(PAUSE_SOFT) == 0


def _after_fork() -> None:
    # GNU OpenMP's threads do not survive a fork, and it would wait for them for ever.
    global _lock, _serial
    _lock = threading.Lock()
    _serial = not _local.paused
    for holders in (_holders, _blas_holders):
        holders[:] = [holder for holder in holders if holder == threading.get_ident()]
    _share()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)
