"""Benchmarks, grading and pass@k."""
