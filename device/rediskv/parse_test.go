package rediskv

// These tests only parse, and connect to nothing.

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/scheme"
)

func TestLocation(t *testing.T) {
	cfg, err := parseLocation("rediss-cluster", "//me:p%2Fa@ss:@a.example,[::1]:7001?prefix=x:y&timeout=2s&replicas=1&accept=eviction,data-loss")
	if err != nil {
		t.Fatal(err)
	}
	if !cfg.cluster || cfg.tls == nil || cfg.user != "me" || cfg.password != "p/a@ss:" || cfg.prefix != "x:y:" ||
		!slices.Equal(cfg.seeds, []string{"a.example:6379", "[::1]:7001"}) || cfg.timeout != 2*time.Second ||
		cfg.replicas != 1 || !cfg.accepted[eviction] || !cfg.accepted[dataLoss] || cfg.accepted[unchecked] {
		t.Errorf("got %+v", cfg)
	}
}

func TestMalformedLocationsKeepTheirPasswords(t *testing.T) {
	for _, c := range []struct{ location, word string }{
		{"redis::s3cret@host", "//"},
		{"redis://", "HOST"},
		{"redis://:s3cret", "HOST"},
		{"redis://user:s3cret", "HOST"},
		{"redis://s3cret@host", "no password"},
		{"redis://:s3cret%zz@host", "percent-encode"},
		{"redis://user:12/s3cret@host", "percent-encode"},
		{"redis://user:12?s3cret@host", "percent-encode"},
		{"redis://user:s3cret#@host", "percent-encode"},
		{"redis://:s3cret@host:99999", "port"},
		{"redis://:s3cret@ho st", "HOST"},
		{"redis://:s3cret@a,b", "cluster"},
		{"redis://host/s3cret", "database"},
		{"redis-cluster://host/1", "database"},
		{"redis://host?password=s3cret", "unknown option"},
		{"redis://host?s3cret", "unknown option"},
		{"redis://host?prefix=%s3cret", "NAME=VALUE"},
		{"redis://host?prefix={s3cret}", "prefix"},
		{"redis://host?prefix=", "prefix"},
		{"redis://host?prefix=a&prefix=b", "twice"},
		{"redis://host?timeout=s3cret", "timeout"},
		{"redis://host?timeout=0", "timeout"},
		{"redis://host?replicas=-1", "replicas"},
		{"redis://host?accept=s3cret", "data-loss"},
		{"redis://host?ca=s3cret", "rediss"},
		{"rediss://host?ca=s3cret", "no such file"},
		{"rediss://host?ca=doc.go", "PEM"},
		{"rediss://host?cert=s3cret", "together"},
		{"rediss://host?cert=s3cret&key=s3cret", "no such file"},
	} {
		_, err := parseLocation(scheme.Split(c.location))
		if err == nil || !strings.Contains(err.Error(), c.word) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%s: got %v, want a mention of %q", c.location, err, c.word)
		}
	}
}

func TestSlotOfMatchesTheSpecification(t *testing.T) {
	if got := slotOf("123456789"); got != 0x31C3 {
		t.Errorf("got %#x", got)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte{})
	f.Add([]byte{formatCreated, 1, 2})
	f.Add(encodeStored([]byte("value")))
	f.Fuzz(func(t *testing.T, data []byte) {
		if value, err := decode(data); err != nil && !errors.Is(err, device.ErrCorrupt) || !bytes.HasSuffix(data, value) {
			t.Errorf("got %q, %v", value, err)
		}
		for _, stored := range [][]byte{encodeStored(data), encodeCreated(data)} {
			if value, err := decode(stored); err != nil || !bytes.Equal(value, data) {
				t.Errorf("%q came back as %q, %v", data, value, err)
			}
		}
	})
}
