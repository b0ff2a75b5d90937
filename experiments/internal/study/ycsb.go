package study

import (
	"bytes"
	"errors"
	"fmt"
	"math/bits"
	"math/rand"

	"github.com/pingcap/go-ycsb/pkg/generator"
	"github.com/pingcap/go-ycsb/pkg/ycsb"

	"github.com/kvrangedb/kvr/experiments/internal/dataset"
	"github.com/kvrangedb/kvr/experiments/internal/measure"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
	"github.com/kvrangedb/kvr/internal/kv"
)

var ycsbStudy = Study{
	Name:    "ycsb",
	Summary: "YCSB A to F, with values of 1000 B",
	Cases: func(scale float64) []results.Case {
		c := onHost(1000, scale)
		host := each(c, oursAndPeers(systems.RocksKV, systems.WiscKey)...)
		c.Medium = results.Model
		return append(host, each(c, systems.Ours, systems.RocksKV, systems.WiscKey)...)
	},
	Stages: []func(*run) error{runYCSB},
}

// workloads are in the order that YCSB advises, with those that insert last. Each does its usual operation in
// share of a hundred, and otherwise the other.
var workloads = []struct {
	name         string
	share        uint64
	usual, other func(*ycsbClient) error
}{
	{"A", 50, (*ycsbClient).readPopular, (*ycsbClient).update},
	{"B", 95, (*ycsbClient).readPopular, (*ycsbClient).update},
	{"C", 100, (*ycsbClient).readPopular, nil},
	{"F", 50, (*ycsbClient).readPopular, (*ycsbClient).readModifyWrite},
	{"D", 95, (*ycsbClient).readLatest, (*ycsbClient).insert},
	{"E", 95, (*ycsbClient).scanPopular, (*ycsbClient).insert},
}

// draws is numbers from a generator of go-ycsb, drawn beforehand: one takes a tenth as long as a Get.
type draws []uint32

func draw(g ycsb.Generator, n uint64, seed uint64) draws {
	source := rand.New(rand.NewSource(int64(seed)))
	d := make(draws, 1<<bits.Len64(n))
	for i := range d {
		d[i] = uint32(g.Next(source))
	}
	return d
}

// ycsbClient keeps its place in the draws, and its count of inserts, from one workload to the next.
type ycsbClient struct {
	*client
	// popular has ranks, and ages how many inserts ago a record came.
	popular, ages draws
	place         uint64
	// The client inserts the extra keys id, id+clients and so on.
	id, clients, inserted uint64
	_                     [64]byte
}

func (c *ycsbClient) next(d draws) uint64 {
	c.place++
	return uint64(d[c.place&uint64(len(d)-1)])
}

func (c *ycsbClient) readPopular() error { return c.at(c.next(c.popular)).get() }
func (c *ycsbClient) update() error      { return c.at(c.next(c.popular)).put() }

func (c *ycsbClient) readModifyWrite() error {
	if err := c.readPopular(); err != nil {
		return err
	}
	return c.put()
}

func (c *ycsbClient) insert() error {
	c.data.Extra(&c.key, c.inserted*c.clients+c.id)
	c.inserted++
	return c.put()
}

// readLatest takes the client's own inserts to stand for those of all, so that the clients share no counter.
func (c *ycsbClient) readLatest() error {
	age := c.next(c.ages)
	if own := age / c.clients; own < c.inserted {
		c.data.Extra(&c.key, (c.inserted-1-own)*c.clients+c.id)
		return c.get()
	}
	return c.at(c.data.Shuffled(c.data.Records - 1 - (age - c.inserted*c.clients))).get()
}

// scanPopular may meet inserted keys. It checks that no loaded key is passed over, and every value.
func (c *ycsbClient) scanPopular() error {
	rank, length := c.next(c.popular), int(c.random.Below(100))+1
	it, err := c.engine.NewIter(kv.IterOptions{ScanLength: length})
	if err != nil {
		return err
	}
	ok := it.Seek(c.at(rank).key[:])
	for n := 1; ok && err == nil; n++ {
		if order := bytes.Compare(it.Key(), c.key[:]); order == 0 {
			rank++
			c.at(rank)
		} else if order > 0 && rank < c.data.Records {
			break
		}
		c.read += dataset.KeySize
		if err = c.checkValue(it); n == length {
			return closeAfter(it, err)
		}
		ok = it.Next()
	}
	if err == nil && rank < c.data.Records {
		err = errors.Join(fmt.Errorf("a scan missed key %x", c.key), it.Err())
	}
	return closeAfter(it, err)
}

func runYCSB(run *run) error {
	r, cfg := run.records(), run.config()
	cfg.Skewed = true
	if err := r.open(cfg); err != nil {
		return err
	}
	popular := draw(generator.NewScrambledZipfian(0, r.Records-1, generator.ZipfianConstant), 4*r.data.Records, r.Seed)
	ages := draw(generator.NewZipfianWithItems(r.Records, generator.ZipfianConstant), r.data.Records, r.Seed)
	clients := make([]ycsbClient, r.clients)
	for i := range clients {
		id, count := uint64(i), uint64(len(clients))
		clients[i] = ycsbClient{popular: popular, ages: ages, id: id, clients: count, place: dataset.Mix(id + 1)}
	}
	phases := []phase{r.load()}
	for _, w := range workloads {
		unbound := clients
		p := r.writing(w.name, measure.Load{Limit: 2 * r.Phase}, func(base *client) measure.Op {
			c := &unbound[0]
			c.client, unbound = base, unbound[1:]
			return func(uint64) error {
				if c.random.Below(100) < w.share {
					return w.usual(c)
				}
				return w.other(c)
			}
		})
		p.after = func(s *results.Sample) error {
			for i := range clients {
				s.Live += int64(clients[i].inserted) * r.data.RecordSize()
			}
			return nil
		}
		phases = append(phases, p)
	}
	return r.measure(phases...)
}
