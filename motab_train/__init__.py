"""Online MOTAB: distil a large reasoning model into a small one."""

from motab_train import moved

__version__ = "0.1.0"

moved.install()
