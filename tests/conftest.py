import signal

import pytest


@pytest.fixture
def keyboard():
    """Let SIGINT act as Ctrl-C does. A job in the background starts with it ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
