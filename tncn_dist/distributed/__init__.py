"""Workers: their collectives, their launch on Ray Train, and DeepSpeed."""
