"""The link prediction data sets of the Temporal Graph Benchmark, as py-tgb defines them (docs/tgb.md)."""

from data_prep.tgb_data.prepare import prepare_dataset

__all__ = ["prepare_dataset"]
