"""Functions that other processes can import, for the tests of the executor and the training process."""

import os
import signal
import time
from pathlib import Path


def square(number):
    if number < 0:
        raise ValueError("negative")
    return number * number


def where(_):
    return os.getpid(), os.nice(0)


def die_once(item):
    """The worker that first gets number 5 is killed."""
    number, marker = item
    if number == 5 and not Path(marker).exists():
        Path(marker).touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return number * number


def hang(marker):
    Path(marker).write_text(str(os.getpid()))
    time.sleep(600)
