"""What a robot's workspace does to the install. `make test-jazzy` and `make test-humble` cover its old packages."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
WITHOUT_GTSAM = "import runpy, sys; sys.modules['gtsam'] = None; sys.argv[0] = 'setup.py'; runpy.run_path('setup.py')"


@pytest.fixture
def clone(tmp_path):
    for name in "setup.py", "setup.cfg", "Makefile", "README.md", "resource/plumb_vio", "src/plumb_vio/__init__.py":
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / name)
    return tmp_path


def pretend_make_install(clone, sees_ros):
    (clone / ".venv").mkdir()
    (clone / ".venv" / ".runtime").touch()
    (clone / ".venv" / "pyvenv.cfg").write_text(f"include-system-site-packages = {str(sees_ros).lower()}\n")


def build_as_colcon_does(clone):
    pytest.importorskip("setuptools")
    options = "install", "--home=built", "--record=files.txt", "--single-version-externally-managed"
    return subprocess.run([sys.executable, "-c", WITHOUT_GTSAM, *options], cwd=clone, capture_output=True, text=True)


def test_the_system_python_builds_nodes_that_run_in_our_environment(clone):
    pretend_make_install(clone, sees_ros=True)
    assert build_as_colcon_does(clone).returncode == 0
    assert (clone / "built/lib/plumb_vio/plumb-vio-node").read_text().startswith(f"#!{clone}/.venv/bin/python\n")


def test_a_build_before_make_install_says_what_to_do(clone):
    done = build_as_colcon_does(clone)
    assert done.returncode == 1 and f"make -C {clone} install" in done.stderr
    pretend_make_install(clone, sees_ros=True)
    os.utime(clone / ".venv" / ".runtime", (0, 0))  # as after a `git pull`
    assert f"make -C {clone} install" in build_as_colcon_does(clone).stderr


def test_an_environment_from_before_ros_was_sourced_is_refused(clone):
    pretend_make_install(clone, sees_ros=False)
    assert "before ROS 2 was sourced" in build_as_colcon_does(clone).stderr
    environment = {"PATH": os.environ["PATH"], "ROS_DISTRO": "jazzy"}
    done = subprocess.run(["make", "install"], cwd=clone, env=environment, capture_output=True, text=True)
    assert done.returncode and "before ROS 2 was sourced" in done.stdout


@pytest.mark.parametrize("plugin", ["launch_testing", "launch_ros"])
def test_pytest_starts_beside_the_plugins_of_ros(tmp_path, plugin):
    (tmp_path / "ros_plugin.py").write_text("def pytest_pycollect_makemodule(path, parent): pass\n")
    (tmp_path / "ros-1.dist-info").mkdir()
    (tmp_path / "ros-1.dist-info" / "METADATA").write_text("Metadata-Version: 2.1\nName: ros\nVersion: 1\n")
    (tmp_path / "ros-1.dist-info" / "entry_points.txt").write_text(f"[pytest11]\n{plugin} = ros_plugin\n")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    environment["PYTHONPATH"] = os.pathsep.join([str(tmp_path), str(ROOT / "src")])
    command = [sys.executable, "-m", "pytest", "--collect-only", __file__]
    assert subprocess.run(command, cwd=ROOT, env=environment, capture_output=True).returncode == 0
