import subprocess
import sys
from pathlib import Path

SCRIPT = """
from concurrent.futures import ThreadPoolExecutor
import railtt
from cases import create_tiny_cases

scenario, model = create_tiny_cases()["Wagons"]
with ThreadPoolExecutor(4) as executor:
    futures = [executor.submit(railtt.plan, scenario, solver="scip", model=model) for _ in range(4)]
print(*(future.result().status.value for future in futures))
"""


def test_concurrent_scip_solves_finish_and_restore_stdout():
    command = [sys.executable, "-c", SCRIPT]
    stdout = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True, timeout=600)
    assert stdout.split() == ["optimal"] * 4
