"""What exists only for earlier releases: their names, which `moved.py` points here, and runs."""
