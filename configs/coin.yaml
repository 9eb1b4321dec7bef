# tgbl-coin: the paper's hyper-parameters and its best range of hops.
for_model:
  tncn: &paper
    model:
      cn_hops: "0-2"
      neighbors: 10
      memory_dim: 100
      embedding_dim: 100
      time_dim: 100
      scale_large_features: false
      edge_features: none  # the paper's runs had zeros: TGB filled in the weight later
    train:
      epochs: 5
      patience: 3
  tgn: *paper
  # The large-batch recipe (docs/clusters.md). It was measured on smaller streams, not on this one.
  tncn-plus:
    train:
      batch_size: 12800
