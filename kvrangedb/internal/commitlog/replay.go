package commitlog

import (
	"errors"
	"math"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// Op is a logged operation, without its value unless the index is to have that.
type Op struct {
	pack.Op
	// Last is set on the last operation of a commit.
	Last bool
	// At is the entry in the log.
	At pack.Pointer
	// Extra is the tag of a put, or the end of a range.
	Key, Extra []byte
	// For PutHome: the home's ticket, the length of the entry there, and the size of its value if that is compressed.
	Ticket               uint64
	HomeLength, HomeSize uint32
	// Value is set for PutInline.
	Value []byte
}

// Tail is what was read of a log.
type Tail struct {
	layout pack.Layout
	first  record.ID
	// Ops is the whole commits before the first gap.
	Ops []Op
	// Durable is the number below which a later record says that all were flushed.
	Durable uint64
	// Gap is the first record that was not found, or the fence.
	Gap record.ID
	// Fenced is set if the log ends with a fence.
	Fenced bool

	// The records from first up to Gap, and what they hold of a commit that is not whole yet.
	records    []recordSize
	unfinished []Op
	assembler  pack.Assembler
	text       []byte
}

type recordSize struct {
	form    pack.Form
	payload int
}

// ToEnd makes Read go on until the log ends.
const ToEnd = math.MaxUint32

// A gap is the log's end if no record follows within this many.
const readAhead = 32

// Read reads the log from first. Either count records must be there, or count is ToEnd. If the log is damaged, it
// returns device.ErrCorrupt along with the commits before the damage.
func Read(dev device.Device, layout pack.Layout, first record.ID, count uint32) (*Tail, error) {
	t := &Tail{layout: layout, first: first, Gap: first, assembler: pack.Assembler{Span: layout.Span}}
	return t, t.readOn(dev, count)
}

// Extend reads what has been added to the log since. After an error the tail cannot be extended again.
func (t *Tail) Extend(dev device.Device) error {
	if more, err := dev.Exist(t.Gap.Key()); !more || t.Fenced {
		return err
	}
	return t.readOn(dev, ToEnd)
}

// Advance forgets the records before first, where a commit starts. It reports false if the tail does not reach there.
func (t *Tail) Advance(first record.ID) bool {
	if !first.SameStream(t.first) || first.Number < t.first.Number || first.Number > t.Gap.Number {
		return false
	}
	t.Ops = slices.DeleteFunc(t.Ops, func(op Op) bool { return op.At.ID.Number < first.Number })
	t.records, t.first = t.records[first.Number-t.first.Number:], first
	return true
}

func (t *Tail) readOn(dev device.Device, count uint32) error {
	t.Ops = append(t.Ops, t.unfinished...)
	err := t.read(dev, count)
	n := len(t.Ops)
	for n > 0 && !t.Ops[n-1].Last {
		n--
	}
	t.Ops, t.unfinished = t.Ops[:n], slices.Clone(t.Ops[n:])
	if err == nil && (t.Gap.Number < t.Durable || count != ToEnd && len(t.records) < int(count)) {
		err = t.Gap.Damaged("is missing, and was durable")
	}
	return err
}

func (t *Tail) read(dev device.Device, count uint32) error {
	for batch, found := (record.Extent{First: t.Gap}), true; found && count > 0 && !t.Fenced; count -= batch.Count {
		batch = record.Extent{First: batch.End(), Count: min(count, readAhead)}
		values, err := pack.Fetch(dev, batch)
		if err != nil {
			return err
		}
		found = false
		for i, value := range values {
			if value == nil || t.Fenced {
				continue
			}
			found = true
			id := batch.First.Plus(uint64(i))
			r, err := pack.ParseRecord(value, id)
			switch {
			case err != nil:
				return err
			case id != t.Gap:
			case r.Form == pack.Fence:
				t.Fenced = true
			default:
				t.records, t.Gap = append(t.records, recordSize{r.Form, len(r.Payload)}), id.Plus(1)
				if err := t.assembler.Add(id, &r, t.add); err != nil {
					return err
				}
			}
			t.Durable = max(t.Durable, r.Durable)
		}
	}
	return nil
}

// keep copies b, so that the values around it need not stay in memory.
func (t *Tail) keep(b []byte) []byte {
	if len(b) > cap(t.text)-len(t.text) {
		t.text = make([]byte, 0, max(len(b), min(2*cap(t.text)+256, 1<<20)))
	}
	t.text = append(t.text, b...)
	return t.text[len(t.text)-len(b) : len(t.text) : len(t.text)]
}

// HomeValue appends the value of a PutHome entry.
func HomeValue(b []byte, ticket uint64, home *pack.Entry) []byte {
	b = wire.Append(b, ticket, uint64(len(home.Raw)))
	if home.Compressed {
		b = wire.Append(b, home.Size())
	}
	return b
}

func (t *Tail) add(e pack.Survivor) error {
	op := Op{Op: e.Op(), Last: e.EndsCommit(), At: e.From, Key: t.keep(e.Key), Extra: t.keep(e.Tag)}
	in := wire.NewReader(e.Value)
	switch op.Op {
	case pack.Put, pack.PutAway:
		in.Take(len(e.Value))
	case pack.PutHome:
		op.Ticket, op.HomeLength = in.Uint64(), uint32(in.Int(math.MaxInt32))
		if in.Len() > 0 {
			op.HomeSize = uint32(in.Int(math.MaxInt32))
		}
	case pack.PutInline:
		op.Value = t.keep(in.Take(min(len(e.Value), pack.MaxInline)))
	case pack.DeleteRange:
		op.Extra = nil
		if len(e.Value) > 0 {
			op.Extra = t.keep(in.Take(len(e.Value)))
		}
	default:
		in.Require(op.Op == pack.Delete)
	}
	const maxTag = 64
	in.Require((len(e.Key) > 0 || op.Op == pack.DeleteRange) && len(e.Tag) <= maxTag)
	if !in.OK() || in.Len() > 0 {
		return e.From.ID.Damaged("has a malformed entry")
	}
	t.Ops = append(t.Ops, op)
	return nil
}

// Extent returns the records that hold Ops, which the caller may have cut short.
func (t *Tail) Extent() record.Extent {
	if len(t.Ops) == 0 {
		return record.Extent{First: t.first}
	}
	last := t.Ops[len(t.Ops)-1].At
	return record.Extent{First: t.first, Count: uint32(last.ID.Number-t.first.Number) + uint32(t.layout.Records(last.Length))}
}

// Stretches returns the stretches that hold Ops.
func (t *Tail) Stretches(cutter ledger.Cutter) []ledger.Stretch {
	ops := t.Ops
	for i, r := range t.records[:t.Extent().Count] {
		id, live := t.first.Plus(uint64(i)), 0
		for ; len(ops) > 0 && ops[0].At.ID == id; ops = ops[1:] {
			if ops[0].Op == pack.Put || ops[0].Op == pack.PutAway {
				live += int(ops[0].At.Length)
			}
		}
		cutter.Add(id, r.form, r.payload, live)
	}
	return cutter.Take()
}

// Fence ends a log at its gap, so that its writer can add nothing. It reports false if the writer was there first.
func Fence(dev device.Device, gap record.ID) (bool, error) {
	value := make([]byte, pack.HeaderSize)
	pack.Finish(value, gap, pack.Fence, 0)
	err := gap.CreateOnce(dev, value)
	if errors.Is(err, storeerr.ErrFenced) {
		return false, nil
	}
	return err == nil, err
}

// IsFence reports whether a log record is a fence. No other has no payload.
func IsFence(dev device.Device, id record.ID) (bool, error) {
	value, err := dev.Retrieve(id.Key(), nil)
	if errors.Is(err, device.ErrNotFound) {
		return false, nil
	}
	return len(value) == pack.HeaderSize, err
}
