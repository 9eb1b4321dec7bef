# tgbl-review: the paper's hyper-parameters and its best range of hops.
for_model:
  tncn: &paper
    model:
      cn_hops: "1"
      neighbors: 15
      memory_dim: 184
      embedding_dim: 184
      time_dim: 100
      scale_large_features: false
      edge_features: none  # the paper's runs had zeros: TGB filled in the weight later
    train:
      epochs: 10
      patience: 3
  tgn: *paper
