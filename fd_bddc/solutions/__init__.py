"""The result of a solve: its fields, its files, and its transfer to another mesh."""
