"""What puts the parts in order: launch, preflight, a rank's engines, and the rounds."""
