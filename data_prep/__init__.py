"""Raw event streams to Parquet shards. Importing this package loads nothing else."""
