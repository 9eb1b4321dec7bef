"""From a raw stream to shards: sort, number, split and write."""
