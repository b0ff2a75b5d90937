//go:build linux

package main

import "testing"

func TestSplitMergeAndCheckpoint(t *testing.T) {
	sh := newShell(t)
	sh.run("put", "s", "apple", "1", "--shared")
	sh.run("put", "s", "pear", "2")
	sh.contains(sh.run("checkpoint", "s", "before"), `checkpoint "before"`)
	sh.contains(sh.run("split", "s", "m", "upper"), `store "": keys from "" up to "m"`, `store "upper": keys from "m" on`)
	sh.run("put", "s", "--name", "upper", "quince", "3")
	sh.prints("apple\t1\n", "scan", "s")
	sh.prints("pear\t2\nquince\t3\n", "scan", "s", "--name", "upper")
	sh.run("check", "s", "--name", "upper")

	sh.command("put", "s", "zebra", "4").ends(exitUsage, "outside the store's range", "kvrangedb stores")
	sh.command("put", "s", "--name", "uper", "zebra", "4").ends(exitNoStore, `none named "uper"`)
	sh.command("put", "s", "--name", "before", "k", "v").ends(exitCannotWrite, "is a checkpoint")
	sh.command("split", "s", "c", "upper").ends(exitUsage, "already holds a store")
	sh.command("merge", "s", "before").ends(exitUsage, "is a checkpoint")

	sh.run("merge", "s", "upper")
	sh.prints("apple\t1\npear\t2\nquince\t3\n", "scan", "s")
	sh.prints("apple\t1\npear\t2\n", "scan", "s", "--name", "before")
	sh.run("checkpoint", "s", "before", "--drop")
	sh.prints(`{"stores":[{"name":"","checkpoint":false}]}`+"\n", "stores", "s", "--json")

	sh.run("put", "plain", "k", "v")
	sh.command("split", "plain", "k", "upper").ends(exitUsage, "shared")
}
