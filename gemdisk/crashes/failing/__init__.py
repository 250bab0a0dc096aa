"""`gemdisk fail`: runs a command again and again, each time with one fault, and judges the runs."""
