"""The kernel cache follows the source."""

import os
import subprocess
import sys

import pytest

CALLEE = """
from plumb_vio.compiled import kernel
GAIN = {gain}
@kernel
def inner(x):
    return GAIN * x {operator} 1.0
"""
CALLER = """
import callee
from plumb_vio.compiled import kernel
@kernel
def outer(x):
    return callee.inner(x)
print(outer(3.0), sum(outer.stats.cache_hits.values()))
"""


@pytest.fixture
def call(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}

    def result_and_cache_hits(gain, operator, comment=""):
        (tmp_path / "callee.py").write_text(comment + CALLEE.format(gain=gain, operator=operator))
        command = [sys.executable, "-B", tmp_path / "caller.py"]
        return subprocess.run(command, env=environment, check=True, capture_output=True, text=True).stdout.split()

    return result_and_cache_hits


def test_a_kernel_is_compiled_again_when_a_callee_or_its_constant_changes_and_only_then(call):
    assert call(2.0, "+") == ["7.0", "0"]
    assert call(2.0, "+", comment="# a remark\n") == ["7.0", "1"]
    assert call(2.0, "-") == ["5.0", "0"]
    assert call(4.0, "-") == ["11.0", "0"]
