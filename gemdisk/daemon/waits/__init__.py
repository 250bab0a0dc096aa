"""The daemon's part of a profile: which calls waited for the drive, on which files, and why."""
