"""Files, the console, ranks and signals."""
