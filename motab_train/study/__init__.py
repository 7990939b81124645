"""A study: its runs, their tuning and their comparison. `config/study.py` reads its file."""
