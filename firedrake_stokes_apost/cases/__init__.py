"""Case files: a flow described in TOML, run to its results."""
