"""What survives a power cut: the rules, and the histories that follow a mount's changes."""
