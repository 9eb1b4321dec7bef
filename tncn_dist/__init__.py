"""Distributed training of TNCN for link prediction on event streams."""
