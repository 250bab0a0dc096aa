// Prints how long the syncs last that FUSE does not pass on. The names are those of syncs.c.
package main

import (
	"fmt"
	"os"
	"syscall"
	"time"
)

const syncfs = 306

func main() {
	file, _ := os.Create("f")
	timed := func(name string, call, flags uintptr) {
		file.Write(make([]byte, 4096))
		start := time.Now()
		if _, _, failure := syscall.Syscall6(call, file.Fd(), 0, 0, flags, 0, 0); failure != 0 {
			panic(failure)
		}
		fmt.Println(name, time.Since(start).Seconds())
	}
	timed("fsync", syscall.SYS_FSYNC, 0)
	timed("fdatasync", syscall.SYS_FDATASYNC, 0)
	timed("syncfs", syncfs, 0)
	timed("range", syscall.SYS_SYNC_FILE_RANGE, 7)
}
