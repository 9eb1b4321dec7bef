# tgbl-flight: the paper gives neither hyper-parameters nor hops. These are those of Coin, the
# data set nearest to it in size and in how often pairs repeat.
for_model:
  tncn: &paper
    model:
      cn_hops: "0-2"
      neighbors: 10
      memory_dim: 100
      embedding_dim: 100
      time_dim: 100
      scale_large_features: false
      node_features: none  # the authors' script reads none
    train:
      epochs: 5
      patience: 3
  tgn: *paper
  # The large-batch recipe (docs/clusters.md). It was measured on smaller streams, not on this one.
  tncn-plus:
    train:
      batch_size: 12800
