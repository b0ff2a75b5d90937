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
      # The layers, from the bottom up. Each denies all of this module's packages but those that it allows. A name
      # is a prefix, unless it ends in $, and no name in a list may be a prefix of another. Tests may look higher,
      # except where a rule says so.
      rules:
        # Helpers need the device interface and its errors, and no back end.
        base:
          files: ["${base-path}/internal/base/**", "!$test"]
          list-mode: lax
          deny: &ours [{pkg: github.com/kvrangedb/kvr, desc: imports point down; see the layers in .golangci.yml}]
          allow:
            - github.com/kvrangedb/kvr/device$
            - github.com/kvrangedb/kvr/internal/base/
        devices:
          files: ["${base-path}/device/**", "${base-path}/internal/segstore/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/kvrangedb/kvr/device
            - github.com/kvrangedb/kvr/internal/base/
            - github.com/kvrangedb/kvr/internal/segstore
        structures:
          files: ["${base-path}/rangefilter/**", "${base-path}/rask/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/kvrangedb/kvr/device$
            - github.com/kvrangedb/kvr/internal/base/
        index-engines:
          files: ["${base-path}/internal/index/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/kvrangedb/kvr/device$
            - github.com/kvrangedb/kvr/internal/base/
            - github.com/kvrangedb/kvr/internal/index
            - github.com/kvrangedb/kvr/rangefilter$
        indexes:
          files: ["${base-path}/lsmindex/**", "${base-path}/bwtree/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/kvrangedb/kvr/device$
            - github.com/kvrangedb/kvr/internal/base/
            - github.com/kvrangedb/kvr/internal/index
            - github.com/kvrangedb/kvr/rangefilter$
        store-parts:
          files: ["${base-path}/kvrangedb/internal/**", "!${base-path}/kvrangedb/internal/parttest/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/kvrangedb/kvr/device$
            - github.com/kvrangedb/kvr/internal/base/
            - github.com/kvrangedb/kvr/internal/index
            - github.com/kvrangedb/kvr/kvrangedb/internal/
            - github.com/kvrangedb/kvr/rangefilter$
        # A program that uses only the store links only the store, and the back end of plain paths.
        store:
          files: ["${base-path}/kvrangedb/*.go", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/kvrangedb/kvr/device$
            - github.com/kvrangedb/kvr/device/simkv$
            - github.com/kvrangedb/kvr/internal/base/
            - github.com/kvrangedb/kvr/internal/index
            - github.com/kvrangedb/kvr/internal/kv
            - github.com/kvrangedb/kvr/kvrangedb/internal/
            - github.com/kvrangedb/kvr/rangefilter$
        store-companions:
          files: ["${base-path}/kvrangedb/*/**", "!${base-path}/kvrangedb/internal/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/kvrangedb/kvr/device$
            - github.com/kvrangedb/kvr/internal/base/
            - github.com/kvrangedb/kvr/internal/testing/
            - github.com/kvrangedb/kvr/kvrangedb$
        # These three work on any ordered store.
        ordered-store:
          files: ["${base-path}/internal/kv/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/kvrangedb/kvr/device$
            - github.com/kvrangedb/kvr/internal/base/
            - github.com/kvrangedb/kvr/internal/kv
        address-spaces:
          files: ["${base-path}/internal/flex/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/kvrangedb/kvr/device$
            - github.com/kvrangedb/kvr/internal/base/
            - github.com/kvrangedb/kvr/internal/flex
            - github.com/kvrangedb/kvr/internal/kv
        file-system:
          files: ["${base-path}/internal/fs/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/kvrangedb/kvr/device$
            - github.com/kvrangedb/kvr/internal/base/
            - github.com/kvrangedb/kvr/internal/flex
            - github.com/kvrangedb/kvr/internal/fs/
            - github.com/kvrangedb/kvr/internal/kv
            - github.com/kvrangedb/kvr/rask$
        built-on-a-store:
          files: ["${base-path}/tablefs/**", "${base-path}/flexspace/**", "${base-path}/flexdb/**", "${base-path}/volume/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/kvrangedb/kvr/device$
            - github.com/kvrangedb/kvr/flexspace$
            - github.com/kvrangedb/kvr/internal/base/
            - github.com/kvrangedb/kvr/internal/flex
            - github.com/kvrangedb/kvr/internal/fs/
            - github.com/kvrangedb/kvr/internal/kv
            - github.com/kvrangedb/kvr/kvrangedb$
            - github.com/kvrangedb/kvr/rask$
        commands:
          files: ["${base-path}/cmd/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/kvrangedb/kvr/cmd/internal/
            - github.com/kvrangedb/kvr/device
            - github.com/kvrangedb/kvr/flexdb
            - github.com/kvrangedb/kvr/flexspace
            - github.com/kvrangedb/kvr/internal/base/
            - github.com/kvrangedb/kvr/internal/fs/
            - github.com/kvrangedb/kvr/internal/kv
            - github.com/kvrangedb/kvr/kvrangedb
            - github.com/kvrangedb/kvr/tablefs
            - github.com/kvrangedb/kvr/volume
        # Nothing under internal/ imports the store or what is built on it, not even a test.
        internal-and-its-tests:
          files: ["${base-path}/internal/**"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/kvrangedb/kvr/device
            - github.com/kvrangedb/kvr/internal/
            - github.com/kvrangedb/kvr/rangefilter$
            - github.com/kvrangedb/kvr/rask$
        # A part of the store is tested without a store.
        store-parts-and-their-tests:
          files: ["${base-path}/kvrangedb/internal/**"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/kvrangedb/kvr/device
            - github.com/kvrangedb/kvr/internal/
            - github.com/kvrangedb/kvr/kvrangedb/internal/
            - github.com/kvrangedb/kvr/rangefilter$
        unplaced:
          files:
            - $all
            - "!${base-path}/{api,bwtree,cmd,contrib,device,experiments,flexdb,flexspace,kvrangedb,lsmindex,rangefilter,rask,tablefs,volume}/**"
            - "!${base-path}/internal/{base,flex,fs,index,kv,segstore,testing}/**"
          deny:
            - {pkg: github.com/kvrangedb/kvr, desc: give this folder a layer in .golangci.yml}
        heavy-libraries:
          files:
            - "${base-path}/{bwtree,device,kvrangedb,lsmindex,rangefilter}/**"
            - "${base-path}/internal/{base,index,kv,segstore}/**"
            - "!${base-path}/{device/rediskv,kvrangedb/kvrprom}/**"
            - "!$test"
          deny:
            - {pkg: github.com/hanwen, desc: &links a program that uses only the store links only the store}
            - {pkg: github.com/prometheus, desc: *links}
            - {pkg: github.com/redis, desc: *links}
        other-engines:
          files: [$all, "!${base-path}/{contrib,experiments}/**"]
          deny:
            - {pkg: github.com/cockroachdb, desc: &engines other engines stay out of the root module and so out of its users' builds}
            - {pkg: github.com/dgraph-io, desc: *engines}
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
