// Package backends registers every device back end that the commands support. Import it for that effect.
package backends

import (
	_ "github.com/kvrangedb/kvr/device/array"     // array:
	_ "github.com/kvrangedb/kvr/device/nvmekv"    // nvme:
	_ "github.com/kvrangedb/kvr/device/rediskv"   // redis:, redis-cluster: and their TLS forms
	_ "github.com/kvrangedb/kvr/device/samsungkv" // samsung:
	_ "github.com/kvrangedb/kvr/device/simkv"     // directories, mem: and sim:
)
