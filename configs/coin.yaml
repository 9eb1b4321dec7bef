# tgbl-coin: the paper's hyper-parameters and its best range of hops.
for_model:
  tncn:
    model: &sizes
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
      batch_size: 25600
    # The large-batch recipe (docs/clusters.md). It was measured on a smaller stream, not on this one.
    # With --batch-size 200 it does not apply, which leaves the paper's setting.
    large_batch:
      train:
        lr: 5e-4
        warmup_steps: 20
        schedule: cosine
        loss: softmax
  tgn:  # the paper's setting: the recipe was not measured for it
    model: *sizes
    train: {epochs: 5, patience: 3}
  tncn-plus:
    train:
      batch_size: 51200  # leaves 300 steps an epoch or more
    engine:
      eval_batches: 256
