version: "2"
run:
  tests: true
linters:
  default: standard
  enable:
    - depguard
    - errorlint
    - misspell
    - revive
    - unconvert
    - unparam
    - copyloopvar
    - intrange
    - nolintlint
    - wastedassign
  settings:
    depguard:
      rules:
        devices:
          files: ["**/device/**", "!$test"]
          deny:
            - {pkg: github.com/kvrangedb/kvr/kvrangedb, desc: imports point down}
            - {pkg: github.com/kvrangedb/kvr/internal/lsmindex, desc: imports point down}
            - {pkg: github.com/kvrangedb/kvr/rangefilter, desc: imports point down}
            - {pkg: github.com/kvrangedb/kvr/tablefs, desc: imports point down}
            - {pkg: github.com/kvrangedb/kvr/flexspace, desc: imports point down}
        index:
          files: ["**/lsmindex/*.go", "**/rangefilter/*.go", "**/internal/{commitlog,pack,memtable,ledger,manifest,record,lease,ballast,wire}/*.go", "!$test"]
          deny:
            - {pkg: github.com/kvrangedb/kvr/kvrangedb, desc: imports point down}
            - {pkg: github.com/kvrangedb/kvr/tablefs, desc: imports point down}
            - {pkg: github.com/kvrangedb/kvr/flexspace, desc: imports point down}
        store:
          files: ["**/kvrangedb/*.go", "!**/cmd/**", "!$test"]
          deny:
            - {pkg: github.com/kvrangedb/kvr/tablefs, desc: a program that uses only the store links only the store}
            - {pkg: github.com/kvrangedb/kvr/flexspace, desc: a program that uses only the store links only the store}
            - {pkg: github.com/kvrangedb/kvr/internal/fs, desc: a program that uses only the store links only the store}
            - {pkg: github.com/kvrangedb/kvr/internal/fuse, desc: a program that uses only the store links only the store}
            - {pkg: github.com/kvrangedb/kvr/internal/flex, desc: a program that uses only the store links only the store}
            - {pkg: github.com/kvrangedb/kvr/rask, desc: a program that uses only the store links only the store}
            - {pkg: github.com/kvrangedb/kvr/device/rediskv, desc: a program that uses only the store links only the store}
            - {pkg: github.com/hanwen, desc: a program that uses only the store links only the store}
            - {pkg: github.com/prometheus, desc: a program that uses only the store links only the store}
        contents:
          files: ["**/flexspace/*.go", "**/rask/*.go", "**/internal/{flex,flextree}/*.go", "!$test"]
          deny:
            - {pkg: github.com/kvrangedb/kvr/tablefs, desc: imports point down}
            - {pkg: github.com/kvrangedb/kvr/internal/fs, desc: imports point down}
            - {pkg: github.com/kvrangedb/kvr/internal/fuse, desc: imports point down}
        engines:
          files: ["$all", "!**/experiments/**", "!**/internal/storetest/*.go", "!$test"]
          deny:
            - {pkg: github.com/cockroachdb, desc: only experiments and tests use other engines}
            - {pkg: github.com/dgraph-io, desc: only experiments and tests use other engines}
    revive:
      rules:
        - name: exported
        - name: package-comments
        - name: var-naming
        - name: receiver-naming
        - name: indent-error-flow
        - name: superfluous-else
        - name: error-strings
        - name: context-as-argument
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
formatters:
  enable:
    - gofmt
