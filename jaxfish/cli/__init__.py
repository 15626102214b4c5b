"""The command line: TOML in, files out."""
