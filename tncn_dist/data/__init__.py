"""The shard format, and reading it."""
