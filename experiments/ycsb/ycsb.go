// Package ycsb is the binding of KVRangeDB for go-ycsb. Importing it registers the database "kvrangedb".
//
// The property kvrangedb.location names the store, and kvrangedb.sync=true makes every write durable. A row is one
// record, whose key is its table's name, a colon and its own key.
package ycsb

import (
	"bytes"
	"context"
	"errors"
	"hash/maphash"
	"maps"
	"sync"

	"github.com/magiconair/properties"
	"github.com/pingcap/go-ycsb/pkg/util"
	"github.com/pingcap/go-ycsb/pkg/ycsb"

	"github.com/kvrangedb/kvr/kvrangedb"
)

func init() { ycsb.RegisterDBCreator("kvrangedb", creator{}) }

type creator struct{}

func (creator) Create(p *properties.Properties) (ycsb.DB, error) {
	location, ok := p.Get("kvrangedb.location")
	if !ok {
		return nil, errors.New("name the store with the property kvrangedb.location")
	}
	db, err := kvrangedb.Open(location, &kvrangedb.Options{SyncWrites: p.GetBool("kvrangedb.sync", false)})
	if err != nil {
		return nil, err
	}
	return &binding{db: db, rows: util.NewRowCodec(p), seed: maphash.MakeSeed()}, nil
}

type binding struct {
	db   *kvrangedb.DB
	rows *util.RowCodec
	seed maphash.Seed
	// locks keep two updates of one row from losing each other's fields.
	locks [256]sync.Mutex
}

func rowKey(table, key string) []byte { return []byte(table + ":" + key) }

func (b *binding) Close() error                                             { return b.db.Close() }
func (b *binding) InitThread(ctx context.Context, _, _ int) context.Context { return ctx }
func (b *binding) CleanupThread(context.Context)                            {}

func (b *binding) Read(_ context.Context, table, key string, fields []string) (map[string][]byte, error) {
	row, err := b.db.Get(rowKey(table, key))
	if err != nil {
		return nil, err
	}
	return b.rows.Decode(row, fields)
}

func (b *binding) Scan(_ context.Context, table, start string, count int, fields []string) (rows []map[string][]byte, err error) {
	it, err := b.db.NewIter(&kvrangedb.IterOptions{Prefix: rowKey(table, ""), ScanLength: count})
	if err != nil {
		return nil, err
	}
	for ok := it.Seek(rowKey(table, start)); ok && len(rows) < count; ok = len(rows) < count && it.Next() {
		value, err := it.Value()
		if err != nil {
			break // Close reports it
		}
		row, err := b.rows.Decode(bytes.Clone(value), fields)
		if err != nil {
			return nil, errors.Join(err, it.Close())
		}
		rows = append(rows, row)
	}
	return rows, it.Close()
}

func (b *binding) Update(ctx context.Context, table, key string, values map[string][]byte) error {
	lock := &b.locks[uint8(maphash.String(b.seed, key))]
	lock.Lock()
	defer lock.Unlock()
	row, err := b.Read(ctx, table, key, nil)
	if err != nil {
		return err
	}
	maps.Copy(row, values)
	return b.Insert(ctx, table, key, row)
}

func (b *binding) Insert(_ context.Context, table, key string, values map[string][]byte) error {
	row, err := b.rows.Encode(nil, values)
	if err != nil {
		return err
	}
	return b.db.Put(rowKey(table, key), row)
}

func (b *binding) Delete(_ context.Context, table, key string) error {
	return b.db.Delete(rowKey(table, key))
}
