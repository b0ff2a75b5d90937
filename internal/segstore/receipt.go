package segstore

const (
	receiptHeadSize = envelopeSize + 8
	maxReceiptSize  = 64 << 10
)

// receipt says how far the log is durable, by which recovery tells damage from a torn tail. The zero value is none.
//
// Its roster has a checksum of its own, so that a write that a power cut tears between sectors leaves the position.
type receipt struct {
	durable  position
	unlisted *roster // of the records before that which have none in the log; nil if the segment takes no more
}

// encodeReceipt returns the receipt for all of the log. It needs mu.
func (s *Store) encodeReceipt() []byte {
	seg := s.active()
	b := envelope{formatVersion, s.seed, le.AppendUint64(nil, uint64(seg.end()))}.wrap(receiptMagic)
	if seg.finished {
		return b
	}
	return s.appendRoster(b, s.unlisted.upTo(seg.size), seg.end())
}

// writeReceipt follows the sync that made it true. It needs flushMu.
// The receipt is seldom synced and may fail, since one that lags only makes recovery trust less.
func (s *Store) writeReceipt(encoded []byte) {
	s.receiptWritten = true
	if s.dir.writeReceipt(encoded) == nil {
		_ = s.advanceMilestone() // or else the next flush does
	}
}

// decodeReceipt returns none for one that is damaged or another store's. The rest of a longer one may follow it.
func decodeReceipt(b []byte, seed uint64) receipt {
	e, err := unwrap(receiptMagic, b[:min(len(b), receiptHeadSize)])
	if err != nil || e.seed != seed || len(e.body) != 8 || !position(le.Uint64(e.body)).valid() {
		return receipt{}
	}
	found, record := receipt{durable: position(le.Uint64(e.body))}, b[receiptHeadSize:]
	if h, ok := decodeHeader(record, seed, found.durable); ok && h.kind == kindRoster {
		if r, ok := h.roster(record); ok && r.to == found.durable.offset() {
			found.unlisted = &r
		}
	}
	return found
}
