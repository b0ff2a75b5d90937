package systems

import (
	"bytes"
	"errors"
	"runtime"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"github.com/kvrangedb/kvr/internal/kv"
)

func openBadger(site *Site, cfg Config) (Engine, error) {
	opts := badger.DefaultOptions(site.Dir)
	if !cfg.Compress {
		opts.Compression = options.None
	}
	db, err := badger.Open(opts.
		WithLogger(nil).
		WithMetricsEnabled(false).
		WithDetectConflicts(false).
		WithSyncWrites(cfg.Synced).
		WithChecksumVerificationMode(options.OnBlockRead).
		WithVerifyValueChecksum(true).
		WithBlockCacheSize(cfg.Cache).
		WithMemTableSize(cfg.Memtable).
		WithNumMemtables(4).
		WithValueThreshold(512).
		WithValueLogFileSize(4 * cfg.Memtable).
		WithNumCompactors(max(2, runtime.GOMAXPROCS(0)/2)))
	if err != nil {
		return nil, err
	}
	return badgerEngine{db, cfg.Uncached}, nil
}

type badgerEngine struct {
	db       *badger.DB
	uncached bool
}

func (e badgerEngine) Put(key, value []byte) error {
	return e.Write([]Change{{Key: key, Value: value}})
}
func (e badgerEngine) Delete(key []byte) error { return e.Write([]Change{{Key: key, Delete: true}}) }
func (e badgerEngine) Sync() error             { return e.db.Sync() }
func (e badgerEngine) Busy() bool              { return false }
func (e badgerEngine) Close() error            { return e.db.Close() }

func (e badgerEngine) Write(changes []Change) error {
	txn := e.db.NewTransaction(true)
	defer txn.Discard()
	for _, c := range changes {
		var err error
		if c.Delete {
			err = txn.Delete(c.Key)
		} else {
			err = txn.Set(c.Key, c.Value)
		}
		if err != nil {
			return err
		}
	}
	return txn.Commit()
}

func (e badgerEngine) Get(key, _ []byte, visit func([]byte)) error {
	txn := e.db.NewTransaction(false)
	defer txn.Discard()
	item, err := txn.Get(key)
	if err != nil {
		if errors.Is(err, badger.ErrKeyNotFound) {
			return ErrNotFound
		}
		return err
	}
	return item.Value(func(value []byte) error {
		visit(value)
		return nil
	})
}

func (e badgerEngine) Compact() error {
	if err := e.db.Flatten(runtime.GOMAXPROCS(0)); err != nil {
		return err
	}
	return e.Collect()
}

func (e badgerEngine) Collect() error {
	for {
		if err := e.db.RunValueLogGC(0.5); errors.Is(err, badger.ErrNoRewrite) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (e badgerEngine) NewIter(opts kv.IterOptions) (kv.Iterator, error) {
	it := &badgerIterator{txn: e.db.NewTransaction(false), lower: opts.LowerBound, upper: opts.UpperBound}
	if e.uncached && !opts.KeysOnly {
		it.prefetch = min(opts.ScanLength, badger.DefaultIteratorOptions.PrefetchSize)
	}
	return it, nil
}

// badgerIterator adds the bounds that Badger lacks. It prefetches only uncached values: that starts a goroutine for
// each, which costs more than reading a cached page.
type badgerIterator struct {
	txn          *badger.Txn
	it           *badger.Iterator
	lower, upper []byte
	reverse      bool
	prefetch     int
	item         *badger.Item
}

func (b *badgerIterator) face(reverse bool) {
	if b.it != nil && b.reverse == reverse {
		return
	}
	if b.it != nil {
		b.it.Close()
	}
	opts := badger.IteratorOptions{Reverse: reverse, PrefetchValues: b.prefetch > 0, PrefetchSize: b.prefetch}
	b.it, b.reverse = b.txn.NewIterator(opts), reverse
}

func (b *badgerIterator) arrive() bool {
	if !b.it.Valid() {
		return false
	}
	b.item = b.it.Item()
	return b.upper == nil || bytes.Compare(b.item.Key(), b.upper) < 0
}

func (b *badgerIterator) First() bool { return b.Seek(b.lower) }

func (b *badgerIterator) Seek(key []byte) bool {
	if bytes.Compare(key, b.lower) < 0 {
		key = b.lower
	}
	b.face(false)
	b.it.Seek(key)
	return b.arrive()
}

func (b *badgerIterator) Last() bool {
	b.face(true)
	b.it.Seek(b.upper)
	if b.it.Valid() && bytes.Equal(b.it.Item().Key(), b.upper) {
		b.it.Next()
	}
	return b.arrive() && bytes.Compare(b.item.Key(), b.lower) >= 0
}

func (b *badgerIterator) Next() bool {
	if b.reverse {
		return false // only Last goes backward
	}
	b.it.Next()
	return b.arrive()
}

// Value may keep the loan, since an open iterator keeps the value log's files mapped.
func (b *badgerIterator) Value() (value []byte, err error) {
	err = b.item.Value(func(v []byte) error {
		value = v
		return nil
	})
	return value, err
}

func (b *badgerIterator) Key() []byte { return b.item.Key() }
func (b *badgerIterator) Tag() []byte { return nil }
func (b *badgerIterator) Err() error  { return nil }

func (b *badgerIterator) Close() error {
	if b.it != nil {
		b.it.Close()
	}
	b.txn.Discard()
	return nil
}
