"""What Rust builds. It is not in pyproject.toml, which cannot say that only Linux gets the commands."""

import sys

from setuptools import setup
from setuptools_rust import RustBin, RustExtension

COMMANDS = (
    "scaler",
    "scaler_gui",
    "scaler_object_storage_server",
    "scaler_scheduler",
    "scaler_top",
    "scaler_worker_manager",
)
OPTIONS = {"debug": False, "cargo_manifest_args": ["--locked"]}

extensions = [RustExtension("scaler._native", "crates/python/Cargo.toml", **OPTIONS)]
if sys.platform == "linux":
    extensions.append(RustBin({name: name for name in COMMANDS}, "bins/Cargo.toml", **OPTIONS))

setup(rust_extensions=extensions, options={"bdist_wheel": {"py_limited_api": "cp311"}})
