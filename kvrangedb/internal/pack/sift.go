package pack

import (
	"encoding/binary"
	"errors"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
)

// Sifted is all that is intact of one record. Each entry has a checksum of its own, so damage to the header or to
// one entry costs no other, unless that holds their keys' prefix.
type Sifted struct {
	ID record.ID
	// Record is zero unless the header is intact.
	Record
	// Entries is those that start in the record, in order.
	Entries []Survivor
	Faults  []Fault

	reading reading
}

// Fault is a place in a record where entries may be lost.
type Fault struct {
	// After is how many of the intact entries come before it.
	After int
	// Err is damage. It holds a record.Missing if the record is absent, or one in which its last entry goes on.
	Err error
}

// Absent reports whether the device has no such record.
func (s *Sifted) Absent() bool {
	if len(s.Faults) == 0 {
		return false
	}
	missing, ok := errors.AsType[record.Missing](s.Faults[0].Err)
	return ok && missing.ID == s.ID
}

// Sift reads records at once, and needs no layout. The error is for a device that fails.
func Sift(dev device.Device, ids ...record.ID) ([]Sifted, error) {
	sifted, reads := make([]Sifted, len(ids)), record.NewQueue(dev)
	record.Prefetch(dev, ids)
	for i, id := range ids {
		sifted[i].ID = id
		reads.Go(func() error { return sifted[i].read(dev) })
	}
	return sifted, reads.Wait()
}

// EntryAt verifies one entry in a private copy of a plain record, and no other. If it fails, Sift may still find it.
func EntryAt(value []byte, id record.ID, offset uint32) (Survivor, bool) {
	s, start := Sifted{ID: id}, HeaderSize+int(offset)
	if start >= len(value) || s.add(value[start:], int(offset)) == 0 || len(s.Entries) == 0 {
		return Survivor{}, false
	}
	return s.Entries[0], true
}

// note returns err, unless it is damage, which becomes a fault.
func (s *Sifted) note(err error) error {
	if !storeerr.IsDamage(err) {
		return err
	}
	s.Faults = append(s.Faults, Fault{len(s.Entries), err})
	return nil
}

func (s *Sifted) read(dev device.Device) error {
	value, err := dev.Retrieve(s.ID.Key(), nil)
	if err != nil {
		return s.note(s.ID.Needed(err))
	}
	var headerErr error
	s.Record, headerErr = ParseRecord(value, s.ID)
	switch table, payload, _ := split(value); {
	case s.Form == Continued:
	case len(table) > 0:
		s.siftTrimmed(table, payload)
	default:
		var whole []byte
		whole, err = withRest(dev, s.ID, payload)
		s.siftPlain(whole)
		switch {
		case len(s.Entries) > 0 && storeerr.IsDamage(err):
			err = nil // a damaged length led there
		case err != nil:
			s.Faults = nil // the record that is lacking explains it
		}
	}
	return errors.Join(s.note(err), s.note(headerErr))
}

// add adds the entry that b starts with, and returns its length, or 0 if it is not intact.
func (s *Sifted) add(b []byte, offset int) int {
	var e Survivor
	if !e.Parse(b) || e.Op() < Put {
		return 0
	}
	e.From = Pointer{ID: s.ID, Offset: uint32(offset), Length: uint32(len(e.Raw))}
	intact, isWrite := s.reading.take(&e)
	if !intact {
		return 0
	}
	if isWrite {
		s.Entries = append(s.Entries, e)
	}
	return int(e.From.Length)
}

func (s *Sifted) loseEntry() { _ = s.note(s.ID.Damaged("has an entry that fails its checksum")) }

func (s *Sifted) siftTrimmed(table, payload []byte) {
	for ; len(table) > 0; table = table[tableRowSize:] {
		offset, at := int(binary.LittleEndian.Uint16(table)), int(binary.LittleEndian.Uint16(table[2:]))
		if at > len(payload) || s.add(payload[at:], offset) == 0 {
			s.loseEntry()
		}
	}
}

// siftPlain tries each offset after a damaged entry, whose length cannot be trusted. An entry verifies only at its own.
func (s *Sifted) siftPlain(payload []byte) {
	mayHoldSeveral, inStep := len(payload) <= 2*MaxPackSize, true
	for at := 0; at < len(payload) && (inStep || mayHoldSeveral); {
		if length := s.add(payload[at:], at); length > 0 {
			at, inStep = at+length, true
			continue
		}
		if inStep {
			s.loseEntry()
		}
		at, inStep = at+1, false
	}
}

// withRest returns the payload of record id, followed by those of the records in which its entry goes on.
func withRest(dev device.Device, id record.ID, payload []byte) ([]byte, error) {
	for length := Length(payload); len(payload) < length; {
		id.Number++
		value, err := dev.Retrieve(id.Key(), nil)
		if err != nil {
			return payload, id.Needed(err)
		}
		if len(value) <= HeaderSize || Form(value[formOffset]) != Continued {
			break // the length is damaged
		}
		payload = append(payload, value[HeaderSize:]...)
	}
	return payload, nil
}
