#!/bin/sh
# The cksum of coreutils 9.1 takes a failed read for the end of the file, on a processor with
# PCLMUL. It prints a wrong sum, and exits 0. md5sum passes. Arguments go to gemdisk fail.
exec gemdisk fail "$@" --setup 'seq 30000 > data' -- cksum data
