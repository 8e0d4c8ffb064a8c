"""Whatever befalls the kernel cache costs one compilation and no more."""

import errno
import os
import runpy
from pathlib import Path

import numba
import pytest

SOURCE = """
from gfe_geom.runtime.jit import kernel

@kernel
def scale(x):
    return {factor} * x
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Define the kernel afresh, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "tiny.py"

    def start(factor=3):
        text = SOURCE.format(factor=factor)
        if not source.exists() or source.read_text() != text:
            source.write_text(text)
        return runpy.run_path(str(source), run_name="builtins")["scale"]

    return start


def compilations(scale, factor=3):
    assert scale(0.5) == factor / 2
    return scale.stats.cache_misses.total()


def flip_bytes(path):
    """In a data file this leaves the pickle whole."""
    data = bytearray(path.read_bytes())
    middle = len(data) // 2
    data[middle : middle + 8] = bytes(byte ^ 0xFF for byte in data[middle : middle + 8])
    path.write_bytes(data)


def make_unreadable(path):
    """A link to itself stops even root."""
    path.unlink()
    path.symlink_to(path)


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-40]),
    "zeros": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "flipped": flip_bytes,
    "unreadable": make_unreadable,
    "gone": Path.unlink,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_is_replaced(start, tmp_path, suffix, damage):
    assert compilations(start()) == 1
    (path,) = tmp_path.rglob(f"*.{suffix}")
    DAMAGE[damage](path)
    assert [compilations(start()), compilations(start())] == [1, 0]


def fill_disk(patch, suffixes):
    replace = os.replace

    def failing(source, target):
        if str(target).endswith(suffixes):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    patch.setattr(os, "replace", failing)


@pytest.mark.parametrize("suffixes", [("nbi", "nbc"), ("nbc",)])
def test_a_full_disk_stops_nothing_and_revives_no_old_code(start, monkeypatch, suffixes):
    assert compilations(start()) == 1
    with monkeypatch.context() as patch:
        fill_disk(patch, suffixes)
        assert compilations(start(50), 50) == 1
    assert [compilations(start(50), 50), compilations(start(50), 50)] == [1, 0]


def test_a_damaged_index_on_a_full_disk(start, tmp_path, monkeypatch):
    assert compilations(start()) == 1
    DAMAGE["empty"](*tmp_path.rglob("*.nbi"))
    fill_disk(monkeypatch, ("nbi", "nbc"))
    assert compilations(start()) == 1
