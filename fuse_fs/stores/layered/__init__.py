"""A copy-on-write layer over a real folder, whose files are called the originals."""
