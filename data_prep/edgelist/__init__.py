"""Reading users' own edge lists (docs/own-data.md).

`reader.open_edges` reads a stream for preparation, and `model_input` reads newer events and pairs for a
trained model. Both go the same way: `containers` finds the files, `sources` opens them as one table, `roles`
chooses its columns, and `events` reads those. `flags` and `options` import nothing heavy, so that `--help`
stays instant.
"""
