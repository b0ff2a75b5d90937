package background

import (
	"errors"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvrangedb/kvr/device"
)

var errBroken = errors.New("broken")

func TestEveryReportsTheFirstOfASeriesOfFailures(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		heard, calls := 0, 0
		g := New(slog.New(slog.NewTextHandler(&log, nil)), func(error) { heard++ })
		results := []error{nil, errBroken, errBroken, nil, device.ErrClosed, nil, errors.New("latest")}
		g.Every(time.Second, "the job", func() error {
			calls++
			return results[calls-1]
		})
		time.Sleep(time.Duration(len(results))*time.Second + time.Millisecond)
		g.Stop()
		count, latest := g.Failures()
		if calls != len(results) || count != 2 || heard != 2 || latest != "latest" {
			t.Errorf("%d calls had %d failures, of which %d were heard, and last %q", calls, count, heard, latest)
		}
		if strings.Count(log.String(), "the job failed") != 2 {
			t.Errorf("the log is %q", log.String())
		}
	})
}

func TestUntilDoneWaitsLongerEachTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := New(slog.New(slog.DiscardHandler), func(error) {})
		want := []float64{0, 0.5, 1, 2, 4, 8, 16, 32, 60, 60}
		var waits []float64
		last := time.Now()
		g.UntilDone("the job", func() error {
			waits, last = append(waits, time.Since(last).Seconds()), time.Now()
			if len(waits) < len(want) {
				return errBroken
			}
			return nil
		})
		time.Sleep(time.Hour)
		g.Stop()
		if !slices.Equal(waits, want) {
			t.Errorf("it waited %v seconds, want %v", waits, want)
		}
	})
}

func TestStopEndsRetriesAndWaitsForWork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := New(slog.New(slog.DiscardHandler), func(error) {})
		tries, finished := 0, false
		g.UntilDone("the job", func() error {
			tries++
			return errBroken
		})
		g.Go(func() {
			<-g.Stopping()
			time.Sleep(time.Hour)
			finished = true
		})
		g.Stop()
		if tries != 1 || !finished {
			t.Errorf("the job was tried %d times, and the other has finished: %v", tries, finished)
		}
	})
}
