"""Calibration and exposure bias: what the scores say, without any training."""
