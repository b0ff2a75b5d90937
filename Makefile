# SOAK is how long each open-ended soak test runs, and FUZZ each fuzz target. BENCH holds flags for the experiments.
SOAK ?= 10m
FUZZ ?= 10s
BENCH ?=

# The peers that are C libraries are built where their headers are installed (Debian: librocksdb-dev, liblmdb-dev).
PEERS := $(if $(wildcard /usr/include/rocksdb/c.h),rocksdb),$(if $(wildcard /usr/include/lmdb.h),lmdb)

.PHONY: build test lint soak crashes fuzz bench dist api freeze

build:
	CGO_ENABLED=0 go build -o bin/ ./cmd/...

# The packages whose goroutines share memory.
CONCURRENT := ./kvrangedb ./internal/index/lsm ./kvrangedb/internal/memtable ./device/... ./internal/segstore ./rask ./flexspace ./internal/fs/fscore \
	./internal/fs/fusefs ./cmd/tablefs-mount ./lsmindex

# Tests, soaks and the simulator share one build, with the assertions of internal/base/invariants. The experiments
# measure a user's build.
TAGS := -tags invariants

# "make lint" runs vet.
TEST := go test -vet=off -p 3 -timeout 15m

test:
	$(TEST) $(TAGS) ./...
	GOEXPERIMENT=cgocheck2 $(TEST) ./device/samsungkv
	$(TEST) $(TAGS) -race -short $(CONCURRENT)
	cd experiments && $(TEST) -tags $(PEERS) ./...
	$(if $(findstring rocksdb,$(PEERS)),cd experiments && $(TEST) ./...)

lint:
	go vet ./...
	golangci-lint run ./...
	golangci-lint run --build-tags invariants ./internal/base/invariants
	cd experiments && go vet -tags $(PEERS) ./... && golangci-lint run --build-tags $(PEERS) ./...

soak:
	KVR_SOAK=$(SOAK) go test $(TAGS) -p 1 -timeout 0 -v -run '^TestSoak' ./...

# The store's crash simulator alone: for SOAK on simulated drives, and as long again on a directory.
crashes:
	KVR_SOAK=$(SOAK) go test -vet=off $(TAGS) -timeout 0 -v -run '^TestSoakCrashSimulation' ./kvrangedb

# Go fuzzes one target at a time.
PACKAGES ?= ./...
fuzz:
	@set -e; for dir in $$(go list -f '{{.Dir}}' $(PACKAGES)); do \
		for target in $$(sed -n 's/^func \(Fuzz[A-Za-z0-9_]*\)(.*/\1/p' "$$dir"/*.go); do \
			echo "== $$target"; go test -vet=off -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZ) "$$dir"; \
		done; \
	done

bench:
	cd experiments && go run -tags $(PEERS) . run $(BENCH)

dist:
	packaging/dist.sh

# Adds what is new to the listings in api/.
api:
	KVR_RECORD_API=1 go test -vet=off -count=1 -run '^TestAPI$$' ./internal/testing/apitest ./cmd/...

# Writes api/frozen/testdata/$(NAME), which must not exist.
freeze:
	$(if $(NAME),,$(error name the release, as in "make freeze NAME=v1"))
	KVR_FREEZE=$(NAME) go test -vet=off -count=1 -run '^TestFreeze$$' ./api/frozen
	go test -vet=off -count=1 ./api/frozen
