"""Settings of the process come back as they were, however threads overlap."""

import logging
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from threadpoolctl import threadpool_info

from gfe_geom.runtime.quiet import no_warnings, quiet_skfem
from gfe_geom.runtime.threads import serial_blas


@contextmanager
def after_another_thread(setting):
    """Be inside `setting`, which another thread entered before us and has left since."""
    theirs = setting()
    with ThreadPoolExecutor(1) as other:
        other.submit(theirs.__enter__).result()
        with setting():
            other.submit(theirs.__exit__, None, None, None).result()
            yield other


def test_only_our_own_warnings_are_dropped():
    warnings.simplefilter("error")
    before = warnings.filters[:]
    with after_another_thread(no_warnings) as other:
        warnings.warn("ours", stacklevel=1)
        with pytest.raises(UserWarning, match="theirs"):
            other.submit(warnings.warn, "theirs").result()
    assert warnings.filters == before


def test_only_our_own_log_records_are_dropped(caplog):
    logger = logging.getLogger("skfem.mesh.mesh")
    with after_another_thread(quiet_skfem) as other:
        logger.warning("ours")
        other.submit(logger.warning, "theirs").result()
    assert caplog.messages == ["theirs"] and not logger.filters


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def overlap_blas_limits():
    before = blas_threads()
    with serial_blas():
        assert blas_threads() == {1} or sys.platform == "darwin"  # Accelerate is out of reach
    with after_another_thread(serial_blas):
        pass
    assert blas_threads() == before


def test_blas_gets_its_threads_back():
    """In a process of its own, since conftest.py holds BLAS to one thread in this one."""
    code = f"import runpy; runpy.run_path({__file__!r})['overlap_blas_limits']()"
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
