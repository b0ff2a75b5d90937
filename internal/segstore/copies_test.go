package segstore

import (
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/testing/need"
)

// run runs a shell command in a directory.
func run(t *testing.T, dir, command string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "sh", "-ec", command)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v: %s", command, err, out)
	}
}

// savedStore returns an open store in parent/store, which has moved on from its copy in parent/saved.
func savedStore(t *testing.T, copyCommand string) (parent string, s *Store, saved, current contents) {
	parent = t.TempDir()
	s = openTiny(t, filepath.Join(parent, "store"))
	saved = contents{}.fill(t, s, 0, 60, 200)
	must(t, s.Close())
	run(t, parent, copyCommand)
	s = openTiny(t, s.dir.name)
	current = maps.Clone(saved).fill(t, s, 30, 150, 100)
	must(t, s.Flush())
	return parent, s, saved, current
}

func TestWriterNoticesWhatIsDoneToItsFiles(t *testing.T) {
	need.Programs(t, "rsync")
	for command, cause := range map[string]string{
		"rm -r store":                            "removed",
		"rm -r store; cp -R saved store":         "removed",
		"rm store/*":                             "removed",
		"rm store/00000001.seg":                  "00000001.seg was removed",
		"rm store/simkv.mark":                    "simkv.mark was removed",
		"cp -R store moved; rm -r store":         "removed", // as mv does between disks
		"cp -R saved/. store":                    "simkv.mark was overwritten",
		"rsync -aI saved/ store":                 "replaced",
		"cp -R store new; mv new/*.seg store/":   ".seg was replaced",
		"mv store moved; cp -R saved store":      "",
		"touch store/notes; rm store/*.ballast":  "",
		"rm store/*.checkpoint store/*.manifest": "",
	} {
		t.Run(command, func(t *testing.T) {
			parent, s, saved, current := savedStore(t, "cp -R store saved")
			run(t, parent, command)
			if cause == "" {
				current.fill(t, s, 0, 100, 150)
				must(t, s.Close())
				if moved := filepath.Join(parent, "moved"); command[:2] == "mv" {
					current.check(t, openTiny(t, moved))
					current = saved
				}
				current.check(t, openTiny(t, s.dir.name))
				return
			}
			must(t, os.MkdirAll(s.dir.name, 0o700))
			files := imageOf(t, s.dir.name)
			current.fill(t, s, 0, 1, 2000)
			wantMention(t, s.Flush(), cause)
			if cause != "simkv.mark was overwritten" { // and with it the segments
				current.check(t, s)
			}
			wantError(t, s.Store(keyOf(1), nil, false), errTampered)
			wantError(t, s.Reclaim(nil), errTampered)
			wantError(t, s.Close(), errTampered)
			files.wantUnchanged(t, s.dir.name)
		})
	}
}

func TestCloseWithNothingToWriteNoticesRemoval(t *testing.T) {
	parent, s, _, _ := savedStore(t, "true")
	run(t, parent, "rm -r store")
	wantError(t, s.Close(), errTampered)
}

func TestRestoringOverAStore(t *testing.T) {
	need.Programs(t, "rsync", "tar")
	const mixture, older, newer = "mixture", "older", "newer"
	for command, outcome := range map[string]string{
		"cp -R saved/. store":                                 mixture,
		"rsync -aI saved/ store":                              mixture,
		"tar -C saved -cf - . | tar -C store -xf -":           mixture,
		"rm saved/simkv.reached*; cp -R saved/. store":        mixture, // a copy that the first release left
		"rsync -aI --delete saved/ store":                     older,
		"rm -r store; cp -R saved store":                      older,
		"rsync -aI store/ saved; rm -r store; mv saved store": newer, // a copy that is kept up to date
	} {
		t.Run(command, func(t *testing.T) {
			parent, s, saved, current := savedStore(t, "cp -R store saved")
			must(t, s.Close())
			run(t, parent, command)
			if outcome != mixture {
				map[string]contents{older: saved, newer: current}[outcome].check(t, openTiny(t, s.dir.name))
				return
			}
			wantMixture(t, s.dir.name)
			must(t, openWith(t, s.dir.name, Options{Salvage: true}, tiny()).Close())
			readAll(t, openTiny(t, s.dir.name))
		})
	}
}

func wantMixture(t *testing.T, dir string) {
	t.Helper()
	files := imageOf(t, dir)
	for _, opts := range []Options{{}, readOnly} {
		_, err := open(dir, opts, tiny())
		wantError(t, err, device.ErrCorrupt)
		wantMention(t, err, "empty directory")
	}
	files.wantUnchanged(t, dir)
}

func TestCopyWithNoCheckpointRestoredOverOne(t *testing.T) {
	s := openTiny(t, t.TempDir())
	want := contents{}.fill(t, s, 0, 3, 100)
	saved := killed(t, s)
	want.fill(t, s, 0, 3, 50)
	must(t, s.Close())
	files := imageOf(t, s.dir.name)
	maps.Copy(files, saved)
	wantMixture(t, files.restore(t))
}

func TestCopyWithHardLinksStaysAsItWas(t *testing.T) {
	parent, s, saved, current := savedStore(t, "mkdir saved; ln store/* saved")
	copied := openTiny(t, filepath.Join(parent, "saved")) // beside the store's writer
	saved.check(t, copied)
	saved.fill(t, copied, 0, 5, 7)
	must(t, copied.Close())
	must(t, s.Close())
	current.check(t, openTiny(t, s.dir.name))
	saved.check(t, openTiny(t, copied.dir.name))
}

func TestCopyWithHardLinksWaitsForAWriterThatSharesItsFiles(t *testing.T) {
	parent, _, _, _ := savedStore(t, "true")
	run(t, parent, "mkdir saved; ln store/* saved")
	_, err := open(filepath.Join(parent, "saved"), Options{}, tiny())
	wantError(t, err, device.ErrLocked)
	wantMention(t, err, "hard links")
}

func TestCopyWithSymbolicLinksIsRefused(t *testing.T) {
	parent, s, _, _ := savedStore(t, "true")
	must(t, s.Close())
	run(t, parent, "mkdir saved; cd saved; ln -s ../store/* .")
	_, err := open(filepath.Join(parent, "saved"), Options{}, tiny())
	wantError(t, err, device.ErrIncompatible)
	wantMention(t, err, "symbolic link")
}
