"""How long a command takes on a disk, where it waits, why, and what would help."""
