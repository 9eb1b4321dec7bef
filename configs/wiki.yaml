# tgbl-wiki: the paper's hyper-parameters and its best range of hops.
for_model:
  tncn: &paper
    model:
      cn_hops: "0-2"
      neighbors: 15
      memory_dim: 184
      embedding_dim: 184
      time_dim: 100
      scale_large_features: false
    train:
      epochs: 20
      patience: 5
  tgn: *paper
