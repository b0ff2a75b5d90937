package fscore

import (
	"bytes"
	"errors"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/testing/kvtest"
)

const firstSuper = superMagic + "\x00\x00\x00\x01\x00\x00\x00\x00"

func superWithField(tag wire.Tag) []byte {
	return wire.Fields{{Tag: tag, Value: []byte("later")}}.Append(encodeSuper()[:superLen])
}

func storeWithSuper(t *testing.T, super []byte) *kvtest.Store {
	store := kvtest.New()
	must(t, format(store))
	put(t, store, []byte(superKey), super)
	return store
}

func wantSuper(t *testing.T, store *kvtest.Store, want []byte) {
	t.Helper()
	got, err := store.AppendValue(nil, []byte(superKey))
	if err != nil || !bytes.Equal(got, want) {
		t.Errorf("the superblock is %q (%v), want %q", got, err, want)
	}
}

func TestOnlyAWriterBringsTheSuperblockUpToDate(t *testing.T) {
	for _, outdated := range [][]byte{[]byte(firstSuper), superWithField(100)} {
		store := storeWithSuper(t, outdated)
		store.SetCapacity(store.Space().Used)
		openUnchecked(t, store, Options{ReadOnly: true})
		requireSound(t, store)
		wantSuper(t, store, outdated)

		repaired := store.Fork()
		_, err := Check(t.Context(), repaired, CheckOptions{Repair: true})
		must(t, err)
		wantSuper(t, repaired, encodeSuper())

		openFixture(t, store, Options{})
		wantSuper(t, store, encodeSuper())
	}
}

func TestNoWriterOpensUnlessItCanRaise(t *testing.T) {
	store, failure := storeWithSuper(t, []byte(firstSuper)), errors.New("injected")
	store.FailNextApply(failure)
	_, err := Open(store, Options{})
	wantErr(t, "Open", err, failure)
	wantSuper(t, store, []byte(firstSuper))
}

func TestMalformedFieldsAreDamageThatARepairMends(t *testing.T) {
	store := storeWithSuper(t, superWithField(100)[:superLen+4])
	_, err := Open(store, Options{})
	wantErr(t, "Open", err, device.ErrCorrupt)
	_, err = Check(t.Context(), store, CheckOptions{Repair: true})
	must(t, err)
	wantSuper(t, store, encodeSuper())
}
