"""The scaling test of launch/scaling.py."""
