"""Tuned forms of the model. Tests hold each equal to the plain form in `model/tncn.py`."""
