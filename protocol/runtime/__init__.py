"""A node as a process: its command, file and keys, its health, its log and its trace."""
