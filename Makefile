# SOAK is how long each open-ended soak test runs. BENCH holds flags for the experiments.
SOAK ?= 10m
BENCH ?=

# The RocksDB baselines are built where its headers are installed (Debian: librocksdb-dev).
ROCKSDB := $(if $(wildcard /usr/include/rocksdb/c.h),-tags rocksdb)

.PHONY: build test race lint soak crashes fuzz bench dist

build:
	CGO_ENABLED=0 go build -o bin/ ./cmd/...

# The timing model and the mounts need a processor each, so packages run two at a time at most.
test:
	go test -p 2 -timeout 15m ./...
	GOEXPERIMENT=cgocheck2 go test -timeout 5m ./device/samsungkv
	go test -p 2 -timeout 15m -race -short ./...
	cd experiments && go test -timeout 10m $(ROCKSDB) ./...

lint:
	go vet ./...
	golangci-lint run ./...
	cd experiments && go vet $(ROCKSDB) ./... && golangci-lint run $(if $(ROCKSDB),--build-tags rocksdb) ./...

soak:
	KVR_SOAK=$(SOAK) go test -p 1 -timeout 0 -v -run '^TestSoak' ./...

# The store's crash simulator alone.
crashes:
	KVR_SOAK=$(SOAK) go test -timeout 0 -v -run '^TestSoakCrashSimulation$$' ./kvrangedb

bench:
	cd experiments && go run $(ROCKSDB) . run $(BENCH)

dist:
	packaging/dist.sh
