# tgbl-flight: the paper gives neither hyper-parameters nor hops. These are those of Coin, the
# data set nearest to it in size and in how often pairs repeat.
for_model:
  tncn:
    model: &sizes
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
      batch_size: 102400  # leaves 300 steps an epoch or more
    engine:
      eval_batches: 256
