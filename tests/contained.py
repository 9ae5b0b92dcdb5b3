"""Functions for containers whose image lacks what the tests import."""

import importlib
import os
import subprocess


def shell(command):
    return subprocess.run(command, shell=True, capture_output=True, text=True, check=True).stdout.strip()


def version_of(name):
    return importlib.import_module(name).VERSION


def variables(*names):
    return [os.environ.get(name) for name in names]
