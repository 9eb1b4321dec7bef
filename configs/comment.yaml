# tgbl-comment: the paper's hyper-parameters and its best range of hops.
for_model:
  tncn: &paper
    model:
      cn_hops: "0-1"
      neighbors: 10
      memory_dim: 100
      embedding_dim: 100
      time_dim: 100
      scale_large_features: false
      edge_features: 2  # the word counts; TGB added the score after the paper's runs
    train:
      epochs: 3
      patience: 2
  tgn: *paper
  # The large-batch recipe (docs/clusters.md). It was measured on smaller streams, not on this one.
  tncn-plus:
    train:
      batch_size: 12800
    model:
      max_pairs: 67108864  # 2.75 GiB: most of Comment's events are a new pair
