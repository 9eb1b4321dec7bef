"""What a model knows of the past: dense tables on the device, updated once a batch."""
