"""Reading users' own edge lists (docs/own-data.md).

`reader.open_edges` reads a stream for preparation, and `later` reads newer events and pairs for a trained
model. `flags` and `options` import nothing heavy, so that `--help` stays instant.
"""
