package pagecache

import (
	"errors"
	"slices"
	"testing"
)

func succeed() error { return nil }

func wantWrittenBack(t *testing.T, f *File, s Span, want ...Span) {
	t.Helper()
	var got []Span
	err := f.WriteBack(s, func(part Span) error {
		got = append(got, part)
		return nil
	})
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("wrote back %v of %v, want %v: %v", got, s, want, err)
	}
}

func TestAWriteBackLeavesOutNewerBytes(t *testing.T) {
	var f File
	both := Span{0, 2 * PageSize}
	_ = f.Change(Span{10, PageSize + 10}, succeed)
	_ = f.Change(Span{0, 5}, func() error { return errors.New("nothing was changed") })
	wantWrittenBack(t, &f, both, Span{0, 10}, Span{PageSize + 10, both.End})
	_ = f.WriteThrough(Span{20, 30}, succeed)
	wantWrittenBack(t, &f, both, Span{0, 10}, Span{20, 30}, Span{PageSize + 10, both.End})
	_ = f.Fill(Span{0, 1}, succeed)
	wantWrittenBack(t, &f, both, Span{0, PageSize}, Span{PageSize + 10, both.End})
}

func TestAWriteNoticesTheFirstPage(t *testing.T) {
	var f File
	if stale, _ := f.WritePast(Span{0, 10}, succeed); stale || f.InUse() {
		t.Error("a file without pages has stale ones")
	}
	writes := 0
	stale, _ := f.WritePast(Span{0, 10}, func() error {
		if writes++; writes == 1 {
			return f.Fill(Span{0, PageSize}, succeed)
		}
		return nil
	})
	if !stale || writes != 2 {
		t.Errorf("stale is %v after %d writes", stale, writes)
	}
	wantWrittenBack(t, &f, Span{0, PageSize}, Span{10, PageSize})
}

func TestOnlyTheNewestSpansAreKept(t *testing.T) {
	var f File
	for i := range int64(maxNewer + 1) {
		_ = f.Change(Span{i, i + 1}, succeed)
	}
	wantWrittenBack(t, &f, Span{0, maxNewer + 1}, Span{0, 1})
}
