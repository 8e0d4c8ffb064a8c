"""These tests run under mpiexec, by `make test-mpi`. Each rank also solves each problem alone."""

import io
import os
import sys
import time

import pytest
from mpi4py import MPI


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """The other ranks would wait for one that has left a test."""
    report = yield
    if report.failed:
        os.write(
            STDERR, f"\nRank {MPI.COMM_WORLD.rank}: {item.nodeid}\n{report.longrepr}\n".encode()
        )
        time.sleep(1)  # or mpiexec may drop the message
        MPI.COMM_WORLD.Abort(1)
    return report


def pytest_sessionstart(session):
    global STDERR
    config = session.config
    with config.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
        STDERR = os.dup(sys.__stderr__.fileno())
    if MPI.COMM_WORLD.rank:  # one report is enough
        config.get_terminal_writer()._file = io.StringIO()


@pytest.fixture
def folder(tmp_path):
    """One for all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()
