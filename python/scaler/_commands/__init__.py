"""The subcommands of `scaler` that are in Python. `crates/launcher` runs this package for them."""
