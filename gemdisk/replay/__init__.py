"""The replay of a trace against a real or emulated file or device, on the real clock."""
