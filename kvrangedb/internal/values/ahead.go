package values

import "github.com/kvrangedb/kvr/internal/base/record"

// Ahead does a fetcher's next run in the background, while its owner uses the values of the last. The owner calls
// Begin, Add, Start and Finish in that order, and starts no run of its own in between. If it never calls Finish,
// nothing is left behind: the goroutine ends with the run.
type Ahead struct {
	Fetcher
	done chan struct{}
}

// Begin makes a take up where owner's last run ended.
func (a *Ahead) Begin(owner *Fetcher) {
	a.Open(owner.source, owner.state, owner.opts)
	a.pass = owner.pass
	a.takeLastPack(owner)
}

// Start starts the run. Its goroutine calls ended when the device has answered.
func (a *Ahead) Start(ended func()) {
	a.done = make(chan struct{})
	go func() {
		defer close(a.done)
		a.Run()
		ended()
	}()
}

// Started reports whether there is a run to finish.
func (a *Ahead) Started() bool { return a.done != nil }

// Finish waits for the run, and makes it owner's last, in place of the values that owner had.
func (a *Ahead) Finish(owner *Fetcher) {
	<-a.done
	a.done = nil
	owner.values, a.values = a.values, owner.values
	owner.arena, a.arena = a.arena, owner.arena
	owner.waited, owner.pass, owner.scatter = a.waited, a.pass, a.scatter
	owner.takeLastPack(&a.Fetcher)
	counts := a.Close()
	owner.counts.Reads += counts.Reads
	owner.counts.CacheHits += counts.CacheHits
	owner.counts.CacheMisses += counts.CacheMisses
}

func (f *Fetcher) takeLastPack(from *Fetcher) {
	f.lastID, from.lastID = from.lastID, record.ID{}
	f.lastPack, from.lastPack = from.lastPack, f.lastPack
}
