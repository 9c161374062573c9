"""The TOML schema, and building a problem from it."""
