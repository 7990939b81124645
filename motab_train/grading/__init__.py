"""An answer against a gold answer."""
