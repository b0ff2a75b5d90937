package fscore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/kv"
)

const (
	superMagic = "TableFS\x00"
	// superLen is the part of the superblock that every format has: the magic, the version and the required features.
	superLen = len(superMagic) + 8

	// formatVersion is the format that is written. Every earlier one is read.
	formatVersion = 2
	// fieldsVersion is the first format whose superblock has tagged fields.
	fieldsVersion = 2
)

var (
	errOtherData = fmt.Errorf("%w: it holds keys of its own and no file system; name a new or empty store", device.ErrIncompatible)
	errEmpty     = fmt.Errorf("%w: it holds no file system yet", device.ErrNoStore)
)

// super is what a superblock says.
type super struct {
	version uint32
	// unknown holds the optional fields of a later release.
	unknown wire.Fields
}

func encodeSuper() []byte {
	const requiredFeatures = 0
	b := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32([]byte(superMagic), formatVersion), requiredFeatures)
	return wire.Fields(nil).Append(b)
}

func decodeSuper(b []byte) (super, error) {
	if len(b) < superLen || string(b[:len(superMagic)]) != superMagic {
		return super{}, errOtherData
	}
	version, features := binary.BigEndian.Uint32(b[8:]), binary.BigEndian.Uint32(b[12:])
	if version == 0 || version > formatVersion || features != 0 {
		return super{}, fmt.Errorf(
			"%w: its file system has format %d and features %#x, and this program knows formats 1 to %d; use a newer release",
			device.ErrIncompatible, version, features, formatVersion)
	}
	if version < fieldsVersion {
		return super{version: version}, nil
	}
	in := wire.NewReader(b[superLen:])
	fields := wire.ReadFields(in)
	if err := in.Finish("superblock"); err != nil {
		return super{}, err
	}
	return super{version, fields}, fields.RefuseUnknown("file system")
}

// raise makes the superblock the one that this version writes, and must come before any other change. The store keeps a
// prefix of its batches, so no crash leaves a record of this format under an earlier superblock, or a change under an
// optional field that it has made untrue. Other records stay as they are until they next change.
func (s super) raise(store kv.Store, log *slog.Logger) error {
	if s.version == formatVersion && len(s.unknown) == 0 {
		return nil
	}
	b := store.NewBatch()
	b.Delete([]byte(superKey)) // on a full device only a batch with a delete may put
	b.Put([]byte(superKey), encodeSuper(), kv.PutOptions{})
	err := store.Apply(b)
	if err == nil {
		err = store.Sync()
	}
	if err != nil {
		return fmt.Errorf("raising the file system to format %d: %w", formatVersion, err)
	}
	if s.version < formatVersion {
		log.Info("raised the file system's format", "from", s.version, "to", formatVersion)
	}
	return nil
}

// Holds reports whether store holds a file system, of any version, sound or not.
func Holds(store kv.Store) (bool, error) {
	b, err := store.AppendValue(nil, []byte(superKey))
	switch {
	case errors.Is(err, device.ErrNotFound):
		return false, nil
	case errors.Is(err, device.ErrCorrupt):
		// The store cannot say whether that key exists, but the root's row can.
		b, rootErr := store.AppendValue(nil, makeKey(kindInode, RootIno, ""))
		if rootErr != nil {
			return false, err
		}
		_, rootErr = decodeRow(b)
		return rootErr == nil, nil
	case err != nil:
		return false, err
	}
	_, err = decodeSuper(b)
	return !errors.Is(err, errOtherData), nil
}

// readSuper gives errEmpty for a store with no keys at all.
func readSuper(store kv.Store) (super, error) {
	b, err := store.AppendValue(nil, []byte(superKey))
	if err == nil {
		return decodeSuper(b)
	}
	if !errors.Is(err, device.ErrNotFound) {
		return super{}, fmt.Errorf("reading the superblock: %w", err)
	}
	if err := scan(store, kv.IterOptions{KeysOnly: true}, func(kv.Iterator) error { return errOtherData }); err != nil {
		return super{}, err
	}
	return super{}, errEmpty
}

// format makes an empty file system, whose root belongs to this process's user.
func format(store kv.Store) error {
	root := blankAttr(tag{RootIno, TypeDir})
	root.Mode = TypeDir | 0o755
	b := store.NewBatch()
	b.Put([]byte(superKey), encodeSuper(), kv.PutOptions{})
	b.Put(makeKey(kindInode, RootIno, ""), appendRow(nil, &root), kv.PutOptions{})
	stageTotals(b, tally{live: 1, highest: RootIno})
	if err := store.Apply(b); err != nil {
		return fmt.Errorf("making a file system: %w", err)
	}
	return store.Sync()
}

// blankAttr describes an empty inode that only this process's user can use.
func blankAttr(t tag) Attr {
	at := now()
	a := Attr{Ino: t.ino, Mode: t.typ | 0o600, Nlink: 1, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()), Atime: at, Mtime: at, Ctime: at}
	if a.IsDir() {
		a.Mode, a.Nlink = TypeDir|0o700, 2
	}
	return a
}

// scan calls visit at each entry within the bounds, until it fails.
func scan(store kv.Store, opts kv.IterOptions, visit func(kv.Iterator) error) error {
	it, err := store.NewIter(opts)
	if err != nil {
		return err
	}
	defer it.Close()
	for ok := it.First(); ok; ok = it.Next() {
		if err := visit(it); err != nil {
			return err
		}
	}
	return it.Err()
}

// keysOfKind bounds a key-only scan to one kind of record.
func keysOfKind(kind byte) kv.IterOptions {
	return kv.IterOptions{LowerBound: []byte{kind}, UpperBound: []byte{kind + 1}, KeysOnly: true}
}

// keysOfInode bounds a key-only scan to one inode's records of one kind.
func keysOfInode(kind byte, ino uint64) kv.IterOptions {
	return kv.IterOptions{LowerBound: makeKey(kind, ino, ""), UpperBound: makeKey(kind, ino+1, ""), KeysOnly: true}
}
