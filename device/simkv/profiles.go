package simkv

import (
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/segstore"
)

// profile is a kind of drive. Each figure names its source:
//
//   - paper: "KVRangeDB: Range Queries for a Hash-based Key-Value Device", Table 2 and section 3.2.
//   - KV API: Samsung's OpenMPDK/KVSSD v1.6.0, with its issue tracker and its emulator's kvssd_emul.conf.
//   - NVMe: the Key Value command set as SPDK and FEMU implement it.
//   - assumed: no source gives it.
type profile struct {
	limits  device.Limits
	handles int     // iterator handles; 0 for no limit
	timing  *timing // nil for none
}

const (
	samsungHandles = 16 // KV API
	recordOverhead = segstore.HeaderSize
)

var profiles = map[string]profile{
	"": {
		limits: device.Limits{
			MinKey: 4, MaxKey: 16, MaxValue: 2 << 20, OptimalValue: 4096, RecordOverhead: recordOverhead, QueueDepth: 1,
		},
	},
	"pm983": {
		limits: device.Limits{
			MinKey: 4, MaxKey: 255, MaxValue: 2 << 20, OptimalValue: 4096, // KV API
			MinCharge:      1024,           // KV API, Samsung's reply in its tracker
			QueueDepth:     64,             // KV API's default
			RecordOverhead: recordOverhead, // assumed
		},
		handles: samsungHandles,
		timing: &timing{
			read: pace{
				perSecond: 200_000,                // paper
				fixed:     0.84,                   // KV API: its model has 125,000 reads a second at 4 KiB, 148,000 at 64 B
				bandwidth: 3e9,                    // assumed
				latency:   100 * time.Microsecond, // assumed
			},
			write: pace{
				perSecond: 108_000,               // KV API: its model's inserts at 4 KiB
				fixed:     0.9,                   // assumed, for the paper's "almost flat" rate below 4 KiB
				bandwidth: 1.4e9,                 // assumed
				latency:   50 * time.Microsecond, // assumed
			},
		},
	},
	"pm983-block": {
		limits: device.Limits{
			MinKey: 4, MaxKey: 255, MaxValue: 2 << 20, QueueDepth: 64, // assumed: as pm983
			OptimalValue: 4096, MinCharge: 4096, // assumed: a block of 4 KiB
			RecordOverhead: recordOverhead, // assumed
		},
		timing: &timing{
			read: pace{
				perSecond: 580_000,               // paper
				fixed:     1,                     // assumed: a read moves a whole block
				bandwidth: 3e9,                   // assumed
				latency:   80 * time.Microsecond, // assumed; the paper says only that it beats the key-value drive
			},
			write: pace{perSecond: 340_000, fixed: 1, bandwidth: 1.4e9, latency: 30 * time.Microsecond}, // assumed
		},
	},
	"nvme": {
		limits: device.Limits{
			MinKey: 1, MaxKey: 16, // NVMe
			MaxValue:     2 << 20,              // NVMe leaves it to the drive; this is FEMU's
			OptimalValue: 4096, QueueDepth: 64, // assumed
			RecordOverhead: recordOverhead, // assumed
		},
	},
}
