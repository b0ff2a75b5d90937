//go:build !linux

package main

import "log"

func main() {
	log.SetFlags(0)
	log.Fatal("tablefs-mount: mounting needs Linux; elsewhere, use the Go package tablefs")
}
