import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).with_name("interrupted_routes.py")


@pytest.mark.skipif(os.name != "posix", reason="needs interval timers")
def test_ctrl_c_always_raises_and_leaves_the_package_usable():
    environment = os.environ | {"PYTHONPATH": str(SCRIPT.parents[2])}
    command = [sys.executable, SCRIPT, "200"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.stdout.split() == ["200", "True"], done.stderr


def test_no_route_enters_the_python_code_in_which_numpy_swallows_ctrl_c():
    entered = set()
    routes = runpy.run_path(str(SCRIPT))["ROUTES"]
    for route in routes:
        route()  # Imports and compilation are not the package's own work.
    sys.setprofile(lambda frame, *_: entered.add(frame.f_code.co_name))
    try:
        for route in routes:
            route()
    finally:
        sys.setprofile(None)
    assert "_look_up" in entered
    assert "npy_ctypes_check" not in entered
