package segstore

import (
	"maps"
	"testing"

	"github.com/kvrangedb/kvr/device"
)

var salvage = Options{Mode: device.OpenSalvage}

func TestSalvageOfAnInterruptedCopyGivesAnEarlierState(t *testing.T) {
	s := openTiny(t, t.TempDir())
	earlier := contents{}.fill(t, s, 0, 60, 200)
	must(t, s.Flush())
	cut := s.logEnd()
	contents{}.fill(t, s, 0, 60, 300)
	must(t, s.Close())
	for _, small := range [][]string{nil, {checkpointName}, {manifestName}, {checkpointName, manifestName, receiptName}} {
		files := imageOf(t, s.dir.name)
		maps.DeleteFunc(files, func(name string, _ []byte) bool {
			number, isSegment := parseSegmentName(name)
			return isSegment && number > cut.number()
		})
		files[segmentName(cut.number())] = files[segmentName(cut.number())][:cut.offset()]
		for _, name := range small {
			delete(files, name)
		}
		dir := files.restore(t)
		s := openWith(t, dir, salvage, tiny())
		earlier.check(t, s)
		if len(s.PassedOver()) == 0 {
			t.Fatalf("without %v, no loss is reported", small)
		}
		wantError(t, s.PassedOver()[0], device.ErrCorrupt)
		must(t, s.Close())
		files.wantUnchanged(t, dir)
	}
}

func TestSalvageGoesAroundAnySegment(t *testing.T) {
	s, other := openTiny(t, t.TempDir()), openTiny(t, t.TempDir())
	all := contents{}.fill(t, s, 0, 60, 200)
	contents{}.fill(t, other, 0, 60, 100)
	if intact := openWith(t, killed(t, s).restore(t), salvage, tiny()); len(intact.PassedOver()) > 0 {
		t.Errorf("an intact store reports %v", intact.PassedOver())
	}
	for _, seg := range s.segments {
		name, want := segmentName(seg.number), maps.Clone(all)
		maps.DeleteFunc(want, func(key, _ string) bool {
			file, _ := recordOf(t, s, []byte(key))
			return file == name
		})
		for _, replacement := range [][]byte{nil, make([]byte, seg.size), killed(t, other)[segmentName(1)]} {
			files := killed(t, s)
			files[name], files[receiptName] = replacement, files[receiptName][:receiptHeadSize]
			s := openWith(t, files.restore(t), salvage, tiny())
			want.check(t, s)
			wantMention(t, s.PassedOver()[0], name)
		}
	}
}
