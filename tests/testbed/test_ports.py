"""Ports for programs that must be told one before they start."""

import socket
import sys

import pytest

from paceline_testbed.running.processes import free_port


@pytest.mark.skipif(sys.platform != "linux", reason="other kernels may give out ports that are in TIME_WAIT")
def test_a_port_is_kept_for_its_taker():
    ports = {free_port() for _ in range(100)}
    for _ in range(1000):
        with socket.create_server(("127.0.0.1", 0)) as other:
            assert other.getsockname()[1] not in ports
    for port in ports:
        socket.create_server(("127.0.0.1", port)).close()
