"""Reads fio's results. Each form gives reports, and the same rules turn those into measurements."""
