import os
import shutil
import subprocess
import sys

from railtt import jit

CALLEE = "from kernels.jit import jit\n\n\n@jit\ndef get_value():\n    return {value}\n"
CALLER = """from kernels.callee import get_value
from kernels.jit import jit


@jit
def double_value():
    return 2 * get_value()
"""
SCRIPT = """
from kernels.caller import double_value
from kernels.jit import config, report_compilation
with report_compilation(True):
    print(double_value(), config.CACHE_DIR)
"""


def test_cache_is_reused_until_a_callee_in_another_module_changes(tmp_path):
    package = tmp_path / "kernels"
    package.mkdir()
    shutil.copy(jit.__file__, package)
    (package / "caller.py").write_text(CALLER)
    cache_directory = str(tmp_path / "cache")
    environment = os.environ | {"NUMBA_CACHE_DIR": cache_directory}

    def run_kernel(value):
        (package / "callee.py").write_text(CALLEE.format(value=value))
        command = [sys.executable, "-c", SCRIPT]
        process = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
        )
        return process.stdout.strip(), process.stderr.count("Compiling")

    assert run_kernel(1) == (f"2 {cache_directory}", 1)
    assert run_kernel(1) == (f"2 {cache_directory}", 0)
    assert run_kernel(10) == (f"20 {cache_directory}", 1)
