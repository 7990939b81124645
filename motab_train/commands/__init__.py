"""The command line and the Python API, and what each verb does."""
