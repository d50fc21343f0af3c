import contextlib
import os
import socket
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow


def assert_all_succeed(*arguments):
    """Of a process for each list of arguments."""
    elsewhere = ("proxy", "slurm", "ompi")  # nothing may lead a child away from this machine
    environment = {k: v for k, v in os.environ.items() if not any(word in k.lower() for word in elsewhere)}
    with contextlib.ExitStack() as stack:
        children = []
        for own in arguments:
            command = [sys.executable, "-m", "tests.run.devices.sharing_rows", *map(str, own)]
            child = stack.enter_context(
                subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True)
            )
            stack.callback(child.kill)
            children.append(child)
        errors = [child.communicate(timeout=200)[1][-3000:] for child in children]
    assert not any(child.returncode for child in children), "\n".join(errors)


def test_one_run_on_two_devices_is_that_on_one(tmp_path):
    assert_all_succeed([tmp_path])


def test_one_run_in_two_processes_is_that_in_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    assert_all_succeed([tmp_path, port, 0], [tmp_path, port, 1])
