import gc
import io
import logging
import sys
from collections import namedtuple

import numpy as np
import pytest
from numba.core import caching

from pfleak import compiling
from pfleak.arrays import aligned_zeros, in_place_kernel, inline_kernel, kernel, median


@pytest.fixture
def uncached(monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError

    monkeypatch.setattr(caching.os, "makedirs", refuse)


def own_kernel():
    def double(number):
        return 2 * number

    double.__module__ = "pfleak.example"
    return kernel(double)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_kernels_run_uncached_where_no_folder_can_be_written(uncached):
    double = kernel(lambda number: 2 * number)
    assert (double(21), double.stats.cache_path) == (42, None)


def test_a_cache_from_a_release_with_other_types_is_made_afresh(tmp_path, monkeypatch):
    def first_of(pair):
        return pair[0]

    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path))
    for name in ("Earlier", "Later"):
        with monkeypatch.context() as release:
            pair = namedtuple(name, "first second", module=__name__)
            release.setitem(globals(), name, pair)
            assert kernel(first_of)(pair(1, 2)) == 1
    assert len(list(tmp_path.rglob("*.nbi"))) == 1


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_an_empty_or_damaged_cache_file_is_made_afresh(tmp_path, monkeypatch, suffix, kept):
    def double(number):
        return 2 * number

    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path))
    kernel(double)(1)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:kept])
    assert kernel(double)(2) == (again := kernel(double))(2) == 4 and again.stats.cache_hits


def test_a_helper_is_compiled_once_for_all_constants_and_runs_from_python_too(uncached):
    at = inline_kernel(lambda values, index: values[index])
    total = in_place_kernel(lambda values: at(values, 0) + at(values, 2))
    values = np.array([1.0, 2.0, 4.0])
    assert (total(values), at(values, 1), len(at.compiled.signatures)) == (5.0, 2.0, 1)


def test_a_terminal_shows_progress_only_while_compiling(uncached, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    double = own_kernel()
    double(1)
    _, shown, rubbed_out, rest = (text := terminal.getvalue()).split("\r")
    assert shown.startswith(compiling.NOTICE) and (rubbed_out, rest) == (" " * len(shown), "")
    double(2)
    kernel(lambda number: number)(1)  # not pfleak's
    with compiling.progress_shown(False):
        double(1.0)
    assert terminal.getvalue() == text and capsys.readouterr().out == "" and gc.isenabled()


def test_elsewhere_compiling_is_only_logged(uncached, monkeypatch, capsys, caplog):
    monkeypatch.setattr(compiling, "_progress", compiling._Progress())
    with caplog.at_level(logging.INFO, "pfleak"):
        own_kernel()(1), own_kernel()(1)
    assert caplog.messages == [f"{compiling.NOTICE}."] and capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    "values", [[2.0], [3.0, -1.0], [5.0, 1.0, 5.0], [1.0, np.nan, 2.0], [np.inf, 0.0, 1.0]]
)
def test_median_is_numpys(values):
    given = np.array(values)
    np.testing.assert_equal(median(given), np.median(values))
    np.testing.assert_equal(given, values)


def test_median_of_nothing_is_a_gap():
    assert np.isnan(median(np.zeros(0)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("columns", "padded"), [(1, 16), (16, 16), (17, 32)])
def test_aligned_rows_start_on_a_cache_line(dtype, columns, padded):
    zeros = aligned_zeros(3, columns, dtype)
    assert (zeros.shape, zeros.dtype) == ((3, padded), dtype)
    assert zeros.flags.c_contiguous
    assert not zeros.any()
    assert [row.ctypes.data % 64 for row in zeros] == [0, 0, 0]
