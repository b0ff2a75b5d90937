# SOAK is how long each open-ended soak test runs. BENCH holds flags for the experiments.
SOAK ?= 10m
BENCH ?=

# The RocksDB baselines are built where its headers are installed (Debian: librocksdb-dev).
ROCKSDB := $(if $(wildcard /usr/include/rocksdb/c.h),-tags rocksdb)

.PHONY: build test race lint soak crashes fuzz bench dist

build:
	CGO_ENABLED=0 go build -o bin/ ./cmd/...

# The packages whose goroutines share memory.
CONCURRENT := ./kvrangedb ./internal/lsmindex ./internal/memtable ./device/... ./rask ./flexspace ./internal/fscore \
	./internal/fusefs ./cmd/tablefs-mount

# "make lint" runs vet.
TEST := go test -vet=off -p 3 -timeout 15m

test:
	$(TEST) ./...
	GOEXPERIMENT=cgocheck2 $(TEST) ./device/samsungkv
	$(TEST) -race -short $(CONCURRENT)
	cd experiments && $(TEST) $(ROCKSDB) ./...
	$(if $(ROCKSDB),cd experiments && $(TEST) ./...)

lint:
	go vet ./...
	golangci-lint run ./...
	cd experiments && go vet $(ROCKSDB) ./... && golangci-lint run $(if $(ROCKSDB),--build-tags rocksdb) ./...

soak:
	KVR_SOAK=$(SOAK) go test -p 1 -timeout 0 -v -run '^TestSoak' ./...

# The store's crash simulator alone.
crashes:
	KVR_SOAK=$(SOAK) go test -vet=off -timeout 0 -v -run '^TestSoakCrashSimulation$$' ./kvrangedb

bench:
	cd experiments && go run $(ROCKSDB) . run $(BENCH)

dist:
	packaging/dist.sh
