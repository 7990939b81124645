"""One run: its checks, the engines that it borrows, and its rounds."""
