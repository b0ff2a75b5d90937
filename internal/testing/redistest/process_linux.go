package redistest

import "syscall"

// DieWithParent returns attributes with which a child process does not outlive a test that crashes.
func DieWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
