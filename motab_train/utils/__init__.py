"""Files, the console, this machine, the hub and the user's own code."""
