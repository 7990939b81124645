"""A study: its file, its runs, their tuning and their comparison."""
