"""What the programs here share. They use only what OpenGRIS Scaler also has, and print what they observe."""

import contextlib
import os

from scaler import Client, SchedulerClusterCombo


@contextlib.contextmanager
def cluster(n_workers=1, **options):
    combo = SchedulerClusterCombo(n_workers=n_workers, logging_paths=(os.devnull,), **options)
    try:
        yield combo.get_address()
    finally:
        combo.shutdown()


@contextlib.contextmanager
def connected(**options):
    with cluster(**options) as address, Client(address=address) as client:
        yield client


def show(label, action):
    """Prints the value, or the type of the exception."""
    try:
        print(f"{label}: {action()!r}", flush=True)
    except Exception as error:
        print(f"{label}: raises {type(error).__name__}", flush=True)
